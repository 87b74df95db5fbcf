"""The commands on the abundance of cell types, and on pace."""

from __future__ import annotations

from typing import Annotated, Any

import mioflow_sc as mf

from . import _io
from ._options import Baseline, Figure, Fitted, Key, Quiet, Table, option


def abundance(
    data: Fitted,
    cluster_key: Annotated[str, option("A column of cell types.")],
    output: Table,
    groupby: Annotated[
        str | None, option("A column whose groups are counted apart. By default the conditions.")
    ] = None,
    group: Annotated[
        list[str] | None, option("A condition to test, in place of the shares. May be repeated.")
    ] = None,
    reference: Annotated[str | None, option("The one that it is compared with.")] = None,
    baseline: Baseline = None,
    figure: Figure = None,
    key: Key = "mioflow",
    quiet: Quiet = False,
) -> None:
    """Write the share of each cell type over time, or test which types a condition changes."""
    if (group is None) != (reference is None) or (group is not None and groupby):
        raise ValueError("A test needs both --group and --reference, and no --groupby.")
    if baseline is not None and group is None:
        raise ValueError("--baseline belongs to a test. Give --group and --reference too.")
    adata = _io.open_fit(data, output, figure, quiet)
    if group is not None and reference is not None:
        tested = mf.tl.compare_abundance(
            adata, cluster_key, group, reference, baseline=baseline, key=key
        )
        table = tested.reset_index().assign(replication=tested.attrs["replication"])
        axes: Any = figure and mf.pl.compare_abundance(tested, show=False)
    else:
        groupby = groupby or mf.get.design(adata, key=key).attrs["options"]["condition_key"]
        table = mf.get.abundance(adata, cluster_key, groupby=groupby, key=key)
        table = table.assign(replication=table.attrs["replication"])
        axes = figure and mf.pl.abundance(adata, cluster_key, groupby=groupby, key=key, show=False)
    _io.write_results(table, output, axes, figure)
    _io.announce(quiet, output, figure)


def pace(
    data: Fitted,
    group: Annotated[str, option("A condition.")],
    reference: Annotated[str, option("The one that it is compared with.")],
    output: Table,
    figure: Figure = None,
    key: Key = "mioflow",
    quiet: Quiet = False,
) -> None:
    """Estimate whether a condition is delayed or ahead, and by how much."""
    adata = _io.open_fit(data, output, figure, quiet)
    found = mf.tl.compare_pace(adata, group, reference, key=key)
    table = found.reset_index().assign(replication=found.attrs["replication"])
    _io.write_results(table, output, figure and mf.pl.compare_pace(found, show=False), figure)
    _io.announce(quiet, output, figure)
