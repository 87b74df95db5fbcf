"""The question that `tl.fates` was asked, and its stored answer."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr

from .._anndata import keys, slots
from .._anndata.cells import as_list
from .._anndata.columns import MISSING, categories, find_column, groups_of
from .._anndata.keys import Keys, Slot
from .._utils.arrays import Array
from .fit import Fit

Groupby = str | Sequence[str] | None

_LARGE_TABLE = 2**25
"""Probabilities. A larger table is held in single precision, to save memory."""


@dataclass(frozen=True)
class FateQuery:
    """Everything needed to compute the same fates again."""

    cluster_key: str
    states: list[str]
    absorbing: list[bool]
    """Whether each state holds every path that reaches it."""
    weighted: bool
    named: bool = False
    """Whether the user chose the states."""
    merged: dict[str, list[str]] = field(default_factory=dict)
    """The types of each state that the user made of them. Any other state is one type."""

    @property
    def types(self) -> dict[str, list[str]]:
        """The types of every state."""
        return {state: self.merged.get(state, [state]) for state in self.states}

    @property
    def all_types(self) -> list[str]:
        return [name for names in self.types.values() for name in names]

    def ends(self, fit: Fit) -> Array:
        """Return each cell's end state, or −1 if it is in none."""
        codes, names = categories(fit.adata, self.cluster_key)
        end_of = {name: end for end, types in enumerate(self.types.values()) for name in types}
        ends = [end_of.get(name, -1) for name in names]
        return np.where(fit.timed, np.array([*ends, -1])[codes], -1)

    def undecided(self, fit: Fit) -> Array:
        """Return the mask of the cells that no end state holds."""
        ends = self.ends(fit)
        return (ends < 0) | ~np.array(self.absorbing)[ends]


def fate_slots(
    names: Keys, cells: pd.Index, states: list[str], probabilities: Array, rows: Array | slice
) -> dict[Slot, Any]:
    """Return the slots of cells whose fates are the `rows` of `probabilities`."""
    likeliest = np.where(np.isnan(probabilities[:, 0]), -1, probabilities.argmax(axis=1))
    dtype = np.float32 if len(cells) * len(states) > _LARGE_TABLE else float
    table = probabilities.astype(dtype)[rows]
    return {
        names.fates: pd.DataFrame(table, cells, list(map(keys.storable, states)), copy=False),
        names.fate: pd.Categorical.from_codes(likeliest[rows], pd.Index(states, dtype=object)),
        names.entropy: entr(probabilities).sum(axis=1)[rows],
    }


def store_fates(
    fit: Fit,
    query: FateQuery,
    probabilities: Array,
    sink: Array,
    rows: Array,
    found_ends: Array | None = None,
) -> None:
    """Write the answer, with a copy of the labels by which later functions notice a change.

    `found_ends` holds each cell's end state, if there were no labels.
    """
    names = fit.keys
    values = fate_slots(names, fit.adata.obs_names, query.states, probabilities, rows)
    values[names.sink] = sink.astype(np.float32)[rows]
    if found_ends is None:
        values[names.clusters] = _text_labels(fit, query.cluster_key)
    else:
        states = values[names.fate].categories
        values[names.clusters] = pd.Categorical.from_codes(found_ends, states)
    values["uns", keys.colors(names.fate[1])] = _colors(fit, query) if found_ends is None else None
    fit.write(values, fates=json.dumps(asdict(query)))


def _colors(fit: Fit, query: FateQuery) -> list[str] | None:
    """Return the end states' colours, if scanpy has given their column any."""
    stored = slots.read(fit.adata, ("uns", keys.colors(query.cluster_key)))
    names = categories(fit.adata, query.cluster_key)[1]
    colors = dict(zip(names, [] if stored is None else stored, strict=False))
    first_types = [types[0] for types in query.types.values()]
    return [colors[name] for name in first_types] if set(first_types) <= set(colors) else None


def stored_query(fit: Fit) -> FateQuery | None:
    """Return the stored question, if there is one."""
    if fit.keys.fates[1] not in fit.adata.obsm or "fates" not in fit.record:
        return None
    stored = json.loads(fit.record["fates"])
    return FateQuery(**{f.name: stored[f.name] for f in fields(FateQuery) if f.name in stored})


def current_query(fit: Fit) -> FateQuery | None:
    """Return the stored question, if its answer still belongs to the labels."""
    query = stored_query(fit)
    if query and find_column(fit.adata, query.cluster_key) and not _relabelled(fit, query):
        return query
    return None


def stored_fates(fit: Fit) -> tuple[FateQuery, pd.DataFrame]:
    """Return the stored question and its (n_cells, n_states) answer, under the user's names."""
    query = stored_query(fit)
    if query is None:
        raise ValueError("There are no fates yet. Run mf.tl.fates(adata) first.")
    if _relabelled(fit, query):
        raise ValueError(
            f"The labels in adata.obs[{query.cluster_key!r}] have changed since the fates were "
            f"computed. Run mf.tl.fates(adata, {query.cluster_key!r}) again."
        )
    probabilities = np.asarray(slots.read(fit.adata, fit.keys.fates))
    return query, pd.DataFrame(probabilities, fit.adata.obs_names, query.states)


def stored_sink(fit: Fit) -> Array:
    """Return each cell's probability of reaching no end state. Formats 1 and 2 have none."""
    sink = slots.read(fit.adata, fit.keys.sink)
    return np.zeros(fit.adata.n_obs) if sink is None else sink.to_numpy(float)


def cell_types(
    fit: Fit, column: str | None, keep: Iterable[Any] = ()
) -> tuple[str, Array, list[str]]:
    """Return a column of `obs`, each cell's group in it or −1, and the groups' names.

    By default it is the column of the stored fates. If those had no labels, a cell goes by its
    likeliest fate once that is nearly sure, and is undecided before.
    """
    if column is None:
        if stored_query(fit) is None:
            raise ValueError(
                "Name a column of cell types with cluster_key=, or run mf.tl.fates(adata) first."
            )
        query, table = stored_fates(fit)
        column = query.cluster_key
        if column == fit.keys.clusters[1]:
            values = table.to_numpy()
            codes = np.where(values.max(axis=1) >= keys.DECIDED, values.argmax(axis=1) + 1, 0)
            return fit.keys.fate[1], codes, [keys.UNDECIDED, *query.states]
    return column, *groups_of(fit.adata, column, keep)


def lineage_column(fit: Fit, groupby: Groupby) -> str | None:
    """Return the column of cell types in `groupby`, which may also hold the fit's conditions."""
    columns = [] if groupby is None else as_list(groupby)
    others = [name for name in columns if name != fit.condition_key]
    if len(others) > 1 or len(columns) > len(others) + 1 or not (columns or groupby is None):
        condition = (
            "and this fit has none" if fit.condition_key is None else repr(fit.condition_key)
        )
        raise ValueError(
            f"groupby={columns!r} must be one column of adata.obs, or a column of cell types "
            f"together with the fit's condition_key, {condition}."
        )
    return next(iter(others), None)


def _text_labels(fit: Fit, column: str) -> pd.Categorical:
    """Return a column as text, in a form that depends on the cells' labels alone."""
    codes, names = categories(fit.adata, column)
    used = np.bincount(codes + 1, minlength=len(names) + 1)[1:] > 0
    labels = [n if seen and n not in MISSING else None for n, seen in zip(names, used, strict=True)]
    return pd.Categorical(np.array([*labels, None])).take(codes)


def _relabelled(fit: Fit, query: FateQuery) -> bool:
    if slots.read(fit.adata, fit.keys.clusters) is not None:
        copy = _text_labels(fit, fit.keys.clusters[1])
        return not copy.equals(_text_labels(fit, query.cluster_key))
    # Older fits have no copy. Still, each end state had cells, and held them if it was absorbing.
    probabilities = np.asarray(slots.read(fit.adata, fit.keys.fates))
    ends = query.ends(fit)
    held = np.flatnonzero(~query.undecided(fit))
    emptied = fit.n_gone == 0 and len(np.unique(ends[ends >= 0])) < len(query.states)
    return emptied or bool((probabilities[held, ends[held]] < 0.99).any())
