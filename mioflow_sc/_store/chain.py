"""The stored form of the model of descent: arrays in `uns`, and each cell's state in `obs`.

Only the states tie it to the cells, so it also opens on a subset or a reordering of them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._transport.chain import Chain, Descent
from .._transport.design import Rules, TimeSeries
from .._transport.graph import CellGraph, build_graph
from .._transport.kernel import Kernel
from .._transport.metacells import Metacells
from .._transport.metric import Metric
from .._utils.arrays import (
    NEGLIGIBLE,
    Array,
    blocks,
    indicator,
    normalize_sparse,
    renumber,
    squared_distances,
)
from .format import checksum, damaged


def dump_descent(descent: Descent, n_cells: int) -> tuple[dict[str, Any], Array]:
    """Return what goes into `uns[key]["descent"]`, and each cell's state or −1."""
    states = np.full(n_cells, -1, dtype=np.int32)
    record = {}
    for chain in descent:
        # For each time: the number that each of its states has in `obs`, and its metacell.
        tables = []
        for sample in chain.metacells:
            # Cells that conditions share keep the states that they got in the first.
            new = states[sample.cells] < 0
            states[sample.cells[new]] = states.max() + 1 + sample.states[new]
            table = np.empty((2, sample.states.max() + 1), dtype=np.int32)
            table[:, sample.states] = states[sample.cells], sample.labels
            tables.append(table)
        numbers, metacells = np.hstack(tables)
        arrays = {
            "times": chain.series.times,
            "n_metacells": np.array([len(sample.sizes) for sample in chain.metacells]),
            "n_states": np.array([table.shape[1] for table in tables]),
            "states": numbers,
            "metacells": metacells,
            "centres": np.concatenate([sample.centres for sample in chain.metacells]),
            "kinds": np.concatenate([sample.type_codes for sample in chain.metacells]),
            **{
                name: np.concatenate([getattr(kernel, name) for kernel in chain.kernels])
                for name in ("growth", "mass", "sinks", "orphans")
            },
            **_pack("links", [kernel.links for kernel in chain.kernels]),
            **_pack("graph", [chain.graph.weights]),
            "cell_times": chain.graph.times,
            **_pack("mates", [kernel.mates for kernel in chain.kernels]),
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
            shares = series.shares(conditions, len(time_series))
            chain = _load_chain(arrays, states, series, shares, rules)
        except (IndexError, KeyError, TypeError, ValueError) as error:
            raise damaged(where, f"its descent cannot be read ({error})") from error
        if chain is None:
            return None
        descent.append(chain)
    return descent


def _load_chain(
    arrays: Mapping[str, Array],
    states: Array,
    series: TimeSeries,
    shares: list[Array],
    rules: Rules,
) -> Chain | None:
    if not np.array_equal(arrays["times"], series.times):
        return None
    metacell_rows = blocks(arrays["n_metacells"])
    state_rows = blocks(arrays["n_states"])
    samples = []
    is_whole = True
    for cells, metacells, rows in zip(series.cells, metacell_rows, state_rows, strict=True):
        numbers = arrays["states"][rows]
        codes = pd.Index(numbers).get_indexer(states[cells])
        if codes.min() < 0:
            return None
        labels = arrays["metacells"][rows][codes].astype(int)
        centres = arrays["centres"][metacells]
        sizes = np.bincount(labels, minlength=len(centres)).astype(float)
        samples.append(Metacells(cells, labels, codes, centres, sizes, arrays["kinds"][metacells]))
        is_whole &= bool(np.bincount(codes, minlength=len(numbers)).all())

    links = _unpack(arrays, "links", list(pairwise(metacell_rows)))
    mates = _unpack(arrays, "mates", list(pairwise(state_rows)))
    later_rows = blocks(arrays["n_metacells"][1:])
    orphans = arrays.get("orphans", np.zeros(later_rows[-1].stop, dtype=bool))
    kernels = [
        Kernel(
            earlier=samples[k],
            later=samples[k + 1],
            links=normalize_sparse(links[k]),  # They were rounded to single precision.
            mates=mates[k],
            growth=arrays["growth"][rows],
            mass=arrays["mass"][rows],
            sinks=arrays["sinks"][rows],
            orphans=orphans[later_rows[k]],
        )
        for k, rows in enumerate(metacell_rows[:-1])
    ]
    nodes = slice(0, metacell_rows[-1].stop)
    (weights,) = _unpack(arrays, "graph", [(nodes, nodes)])
    graph = CellGraph(weights, arrays.get("cell_times", np.zeros(nodes.stop)))
    chain = Chain(series, samples, kernels, graph, shares)
    chain = chain if is_whole else _drop_empty(chain)
    if "cell_times" in arrays:
        return chain
    # Format 3 lacks the graph of cells, which is built from the stored metacells.
    metric = Metric.from_cells(np.concatenate([sample.centres for sample in chain.metacells]))
    points = [metric(sample.centres) for sample in chain.metacells]
    graph = build_graph(chain.metacells, points, series.times, chain.kernels, rules)
    return replace(chain, graph=graph)


def _pack(name: str, matrices: list[sparse.csr_array]) -> dict[str, Array]:
    """Stack the rows of some matrices. Each keeps its own numbers for the columns.

    Nothing is stored if all are empty, since anndata 0.12.7 cannot open an empty array lazily.
    """
    if not any(matrix.nnz for matrix in matrices):
        return {}
    lengths = np.concatenate([np.diff(matrix.indptr) for matrix in matrices])
    return {
        f"{name}_data": np.concatenate([m.data for m in matrices]).clip(1e-30).astype(np.float32),
        f"{name}_indices": np.concatenate([m.indices for m in matrices]).astype(np.int32),
        f"{name}_indptr": np.r_[0, lengths.cumsum()].astype(np.int64),
    }


def _unpack(
    arrays: Mapping[str, Array], name: str, ranges: list[tuple[slice, slice]]
) -> list[sparse.csr_array]:
    """Undo `_pack`, given the rows and the columns of each matrix."""
    matrices = []
    for rows, columns in ranges:
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        matrix = sparse.csr_array(shape)
        if f"{name}_data" in arrays:
            indptr = arrays[f"{name}_indptr"][rows.start : rows.stop + 1]
            entries = slice(indptr[0], indptr[-1])
            data = arrays[f"{name}_data"][entries].astype(float)
            indices = arrays[f"{name}_indices"][entries].copy()
            matrix = sparse.csr_array((data, indices, indptr - indptr[0]), shape)
            matrix.check_format()
        matrices.append(matrix)
    return matrices


def _drop_empty(chain: Chain) -> Chain:
    """Drop the metacells and states that have no cells left in a subset.

    Links into such a metacell pass to the nearest that remains, of its own type if there is one.
    So does a trace of the links out of it, so that every later cell still has ancestors.
    """
    kept = [sample.sizes > 0 for sample in chain.metacells]
    kept_states = [np.unique(sample.states) for sample in chain.metacells]
    new_labels = [_nearest_kept(sample) for sample in chain.metacells]
    samples = [
        Metacells(
            cells=sample.cells,
            labels=labels[sample.labels],
            states=renumber(sample.states),
            centres=sample.centres[rows],
            sizes=sample.sizes[rows],
            type_codes=sample.type_codes[rows],
        )
        for sample, labels, rows in zip(chain.metacells, new_labels, kept, strict=True)
    ]
    kernels = []
    for k, kernel in enumerate(chain.kernels):
        sources = indicator(new_labels[k], weights=np.where(kept[k], 1, NEGLIGIBLE))
        kernels.append(
            Kernel(
                earlier=samples[k],
                later=samples[k + 1],
                links=normalize_sparse(sources @ kernel.links @ indicator(new_labels[k + 1]).T),
                mates=kernel.mates[kept_states[k]][:, kept_states[k + 1]],
                growth=kernel.growth[kept[k]],
                mass=kernel.mass[kept[k]],
                sinks=kernel.sinks[kept[k]],
                orphans=kernel.orphans[kept[k + 1]],
            )
        )
    nodes = sparse.block_diag([indicator(labels) for labels in new_labels], "csr")
    weights = sparse.csr_array(nodes @ chain.graph.weights @ nodes.T)
    graph = CellGraph(weights, chain.graph.times[np.concatenate(kept)])
    return replace(chain, metacells=samples, kernels=kernels, graph=graph)


def _nearest_kept(sample: Metacells) -> Array:
    """Return for each metacell the one that stands for it, numbered among those with cells."""
    kept = sample.sizes > 0
    cost = squared_distances(sample.centres[~kept], sample.centres[kept]).astype(float)
    other_type = sample.type_codes[~kept, None] != sample.type_codes[kept]
    cost += (cost.max(initial=0) + 1) * other_type
    labels = kept.cumsum() - 1
    labels[~kept] = cost.argmin(axis=1)
    return labels
