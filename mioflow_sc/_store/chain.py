"""The stored form of the model of descent: arrays in `uns`, and each cell's state in `obs`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._transport.chain import Chain, Descent, build_graph, course_shares, restricted
from .._transport.design import Rules, TimeSeries
from .._transport.graph import CellGraph
from .._transport.kernel import Kernel
from .._transport.metacells import Metacells
from .._transport.metric import Metric
from .._utils.arrays import Array
from .format import checksum, damaged

_OF_METACELLS = ("growth", "mass", "sinks")
_CSR = ("data", "indices", "indptr")


def dump_descent(descent: Descent, n_cells: int) -> tuple[dict[str, Any], Array]:
    """Return what goes into `uns[key]["descent"]`, and each cell's state or −1."""
    states, record = np.full(n_cells, -1, dtype=np.int32), {}
    for chain in descent:
        names, homes = [], []
        for sample in chain.metacells:
            # Cells that conditions share keep the states that they got in the first.
            new = states[sample.cells] < 0
            states[sample.cells[new]] = states.max() + 1 + sample.states[new]
            name, home = np.empty((2, sample.states.max() + 1), dtype=np.int32)
            name[sample.states], home[sample.states] = states[sample.cells], sample.labels
            names.append(name)
            homes.append(home)
        arrays = {
            "times": chain.series.times,
            "n_metacells": np.array([len(sample.sizes) for sample in chain.metacells]),
            "n_states": np.array(list(map(len, names))),
            "states": np.concatenate(names),
            "metacells": np.concatenate(homes),
            "centres": np.concatenate([sample.centres for sample in chain.metacells]),
            "kinds": np.concatenate([sample.type_codes for sample in chain.metacells]),
            **{
                name: np.concatenate([getattr(kernel, name) for kernel in chain.kernels])
                for name in _OF_METACELLS
            },
            "orphans": np.concatenate([kernel.orphans for kernel in chain.kernels]),
            **_packed("links", [kernel.links for kernel in chain.kernels]),
            **_packed("graph", [chain.graph.weights]),
            "cell_times": chain.graph.times,
            **_packed("mates", [kernel.mates for kernel in chain.kernels]),
        }
        record[f"course_{chain.series.condition}"] = arrays | {"checksum": checksum("", arrays)}
    return record, states


def load_descent(
    record: Any,
    states: Array,
    time_series: list[TimeSeries],
    conditions: Array,
    rules: Rules,
    where: str,
) -> Descent | None:
    """Return the stored chains on these cells, or None if they do not make up the same samples."""
    descent = []
    for series in time_series:
        try:
            stored = record[f"course_{series.condition}"]
            arrays = {name: np.asarray(stored[name]) for name in stored if name != "checksum"}
            if stored["checksum"] != checksum("", arrays):
                raise ValueError("the arrays do not match their checksum")
            shares = course_shares(series, conditions, len(time_series))
            chain = _chain(arrays, states, series, shares, rules)
        except (IndexError, KeyError, TypeError, ValueError) as error:
            raise damaged(where, f"its descent cannot be read ({error})") from error
        if chain is None:
            return None
        descent.append(chain)
    return descent


def _chain(
    arrays: Mapping[str, Array],
    states: Array,
    series: TimeSeries,
    shares: list[Array],
    rules: Rules,
) -> Chain | None:
    if not np.array_equal(arrays["times"], series.times):
        return None
    rows, places = (_blocks(arrays[name]) for name in ("n_metacells", "n_states"))
    samples, whole = [], True
    for cells, metacells, own in zip(series.cells, rows, places, strict=True):
        names = arrays["states"][own]
        lookup = np.full(names.max() + 2, -1)
        lookup[names] = np.arange(len(names))
        if (codes := lookup[states[cells].clip(-1, len(lookup) - 1)]).min() < 0:
            return None
        labels, centres = arrays["metacells"][own][codes].astype(int), arrays["centres"][metacells]
        sizes = np.bincount(labels, minlength=len(centres)).astype(float)
        samples.append(Metacells(cells, labels, codes, centres, sizes, arrays["kinds"][metacells]))
        whole &= bool(np.bincount(codes, minlength=len(names)).all())
    links = [
        sparse.csr_array(block / block.sum(axis=1)[:, None])
        for block in _unpacked(arrays, "links", list(pairwise(rows)))
    ]
    mates = _unpacked(arrays, "mates", list(pairwise(places)))
    later = _blocks(arrays["n_metacells"][1:])
    orphans = arrays.get("orphans", np.zeros(later[-1].stop, dtype=bool))
    kernels = []
    for k, (start, end) in enumerate(pairwise(samples)):
        growth, mass, sinks = (arrays[name][rows[k]] for name in _OF_METACELLS)
        kernels.append(
            Kernel(start, end, links[k], mates[k], growth, mass, sinks, orphans[later[k]])
        )
    nodes = slice(0, rows[-1].stop)
    (weights,) = _unpacked(arrays, "graph", [(nodes, nodes)])
    graph = CellGraph(weights, arrays.get("cell_times", np.zeros(nodes.stop)))
    chain = Chain(series, samples, kernels, graph, shares)
    chain = chain if whole else restricted(chain)
    return chain if "cell_times" in arrays else _with_graph(chain, rules)


def _with_graph(chain: Chain, rules: Rules) -> Chain:
    """Build the graph of cells, which format 3 lacks, from the stored metacells."""
    centres = [sample.centres for sample in chain.metacells]
    metric = Metric.from_cells(np.concatenate(centres))
    points = list(map(metric, centres))
    graph = build_graph(chain.metacells, points, chain.series.times, chain.kernels, rules)
    return replace(chain, graph=graph)


def _blocks(sizes: Array) -> list[slice]:
    return [slice(*pair) for pair in pairwise(np.r_[0, sizes.cumsum()].tolist())]


def _packed(name: str, blocks: list[sparse.csr_array]) -> dict[str, Array]:
    """Stack the rows of some matrices. Each keeps its own numbers for the columns.

    Nothing is stored if all are empty, since anndata 0.12.7 cannot open an empty array lazily.
    """
    if not any(block.nnz for block in blocks):
        return {}
    lengths = np.concatenate([np.diff(block.indptr) for block in blocks])
    return {
        f"{name}_data": np.concatenate([b.data for b in blocks]).clip(1e-30).astype(np.float32),
        f"{name}_indices": np.concatenate([b.indices for b in blocks]).astype(np.int32),
        f"{name}_indptr": np.r_[0, lengths.cumsum()].astype(np.int64),
    }


def _unpacked(
    arrays: Mapping[str, Array], name: str, shapes: list[tuple[slice, slice]]
) -> list[sparse.csr_array]:
    if f"{name}_data" not in arrays:
        return [sparse.csr_array((r.stop - r.start, c.stop - c.start)) for r, c in shapes]
    (data, indices, indptr), blocks = (arrays[f"{name}_{part}"] for part in _CSR), []
    for rows, columns in shapes:
        starts = indptr[rows.start : rows.stop + 1]
        own = slice(starts[0], starts[-1])
        block = sparse.csr_array(
            (data[own].astype(float), indices[own].copy(), starts - starts[0]),
            (rows.stop - rows.start, columns.stop - columns.start),
        )
        block.check_format()
        blocks.append(block)
    return blocks
