"""Covariates such as batch or cell cycle: read from `obs`, and taken out of expression."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._transport.groups import CellGroups
from .._utils.arrays import Array, at_most, indicator
from .._utils.messages import info, listing, require_memory
from .cells import as_list
from .columns import column, groups_of, numbers
from .expression import Expression
from .tiles import Conversion, Tile

_SEPARABLE = 0.01
"""A covariate needs this share of its variance within the times and conditions."""
_MOST_LABELS = 200
_PASSES = 8
_SETTLED = 0.02
"""The passes end once no gene moves by more than this share of a logarithm, on average."""
_PROBED = 1000


@dataclass(frozen=True)
class Covariates:
    """Some columns of `obs`, as numbers that are uncorrelated within the times and conditions."""

    names: list[str]
    values: Array
    """Cells × directions, with a mean of 0 overall and a variance of 1 within the strata."""
    strata: Array
    """Each cell's time and condition as one code, or −1 if it has no time."""
    of_replicates: Array
    """The mask of the directions that vary more between the replicates than within them."""

    @classmethod
    def read(
        cls, adata: AnnData, names: list[str], times: Array, conditions: Array, replicates: Any
    ) -> Covariates | None:
        """Return the part of the columns that varies within the strata, if there is any."""
        if not names:
            return None
        timed = ~np.isnan(times)
        strata = _codes(timed, times, conditions)
        values = np.hstack([_encoded(adata, name, timed) for name in names])
        spreads, axes = np.linalg.eigh(_scatter(values, strata))
        if not (kept := spreads > 1e-6).any():
            return None
        axes = axes[:, kept] / np.sqrt(spreads[kept])
        samples = _codes(timed, times, conditions, replicates)
        inside, turn = np.linalg.eigh(axes.T @ _scatter(values, samples) @ axes)
        return cls(names, values @ (axes @ turn).astype(np.float32), strata, inside < 0.5)

    def taken_from(
        self, expression: Expression, columns: Array | None, *, additive: bool = False
    ) -> Expression:
        """Return the expression, with some columns made uncorrelated with the covariates.

        With z a cell's covariates and z̃ their deviation from its stratum's mean, the effects β
        solve Σ z̃ y(β) = β, whose right side shrinks them for genes that are seldom seen. For
        counts and their logarithms, y(β) holds the unlogged value times exp(−z β), so that a gene
        that is off stays off (Robins 1994). For other values, or if `additive`, it is y − z β.
        Newton's method takes a pass over the matrix for each step.
        """
        additive = additive or not expression.multiplies
        wanted = np.arange(len(expression.var)) if columns is None else columns
        effects = np.zeros((self.values.shape[1], len(expression.var)), dtype=np.float32)
        adjusted = expression.converted(covariates=self.values, effects=effects, additive=additive)
        within = _within(self.values, self.strata)
        probed = within[at_most(np.arange(len(within)), _PROBED, np.random.default_rng(0))]
        kind = replace(Conversion(), log=adjusted.conversion.log, additive=additive)
        for _ in range(1 if additive else _PASSES):
            sums = np.zeros((len(effects) + 1, len(wanted)))
            for _, places, part in adjusted.map(_Newton(kind), wanted, within):
                sums[:, places] += part
            expression.require_finite(sums[0])
            ridge = 0 if additive else 1
            steps = (sums[:-1] - ridge * effects[:, wanted]) / (sums[-1] + ridge)
            longest = np.abs(probed @ steps).max(axis=0)
            effects[:, wanted] += steps if additive else steps / np.maximum(longest, 1)
            if np.sqrt(np.square(steps).sum(axis=0)).max() < _SETTLED:
                break
        return adjusted


@dataclass(frozen=True)
class _Newton:
    """Sums a tile's products with each covariate, and in a last row their mean slope."""

    kind: Conversion

    def __call__(self, tile: Tile, within: Array) -> Array:
        used = within.any(axis=1)
        tile, within = tile[used], within[used].astype(float)
        slopes = self.kind.slopes(tile).T @ np.square(within).mean(axis=1)
        return np.vstack([(tile.T @ within).T, slopes])


def covariate_names(covariates: str | Iterable[str] | None) -> list[str]:
    """Return the names, each once."""
    names = [] if covariates is None else as_list(covariates)
    if not all(isinstance(name, str) for name in names):
        raise TypeError("covariates must name a column of adata.obs, or be a list of such names.")
    return list(dict.fromkeys(map(str, names)))


def check_covariates(adata: AnnData, names: list[str], times: Array, conditions: Array) -> None:
    """Log how each is read, and refuse those that cannot be told from time or condition."""
    timed = ~np.isnan(times)
    parts = {name: _encoded(adata, name, timed) for name in names}
    for name, values in parts.items():
        kind = "a number" if _is_number(column(adata, name)) else f"{values.shape[1]} categories"
        info(f"    covariate {name!r}: {kind if values.any() else 'the same in all cells'}")
    strata = {
        "time": _codes(timed, times),
        "the condition": _codes(timed, conditions),
        "time and the condition": _codes(timed, times, conditions),
    }
    for chosen in [[name] for name in names] + [names] * (len(names) > 1):
        values = np.hstack([parts[name] for name in chosen])
        spreads, axes = np.linalg.eigh(_scatter(values, timed - 1))
        axes = axes[:, spreads > 1e-6] / np.sqrt(spreads[spreads > 1e-6])
        for what, codes in strata.items():
            shares = np.linalg.eigvalsh(axes.T @ _scatter(values, codes) @ axes)
            if len(lost := shares[shares < _SEPARABLE]):
                raise _confounded(chosen, what, wholly=len(lost) == len(shares))


def _confounded(names: list[str], what: str, *, wholly: bool) -> ValueError:
    if len(names) > 1:
        subject, remedy = f"Together, the covariates {listing(names)}", "Leave one of them out."
    else:
        subject = f"{'The' if wholly else 'Some categories of the'} covariate {names[0]!r}"
        remedy = "Leave it out" + ("." if wholly else ", or merge those categories with others.")
    return ValueError(
        f"{subject} cannot be told from {what}, which would be removed too. A covariate has to "
        f"vary among the cells of one time and condition. {remedy}"
    )


def _is_number(values: pd.Series) -> bool:
    return bool(pd.api.types.is_numeric_dtype(values))


def _encoded(adata: AnnData, name: str, timed: Array) -> Array:
    """Return standardised columns: one for a number, and one for each category."""
    if _is_number(values := column(adata, name)):
        found = numbers(values)[:, None]
        missing = ~np.isfinite(found[:, 0])
    else:
        codes, labels = groups_of(adata, name)
        missing, present = codes < 0, np.unique(codes[timed & (codes >= 0)])
        if len(present) > min(_MOST_LABELS, timed.sum() / 2):
            raise ValueError(
                f"The covariate {name!r} has {len(present):,} categories, such as "
                f"{listing(labels, 3)}, which is too many. If they are numbers, convert the column "
                "with pd.to_numeric."
            )
        require_memory(
            24.0 * len(codes) * len(present), f"The covariate {name!r}", "Merge its categories."
        )
        found = codes[:, None] == present
    if count := int((missing & timed).sum()):
        raise ValueError(
            f"{count} cells with a time have no value of the covariate adata.obs[{name!r}]. Give "
            "them one, or remove them."
        )
    own, encoded = found[timed].astype(float), np.zeros(found.shape, dtype=np.float32)
    varies = np.ptp(own, axis=0) > 0
    encoded[timed] = varies * (own - own.mean(axis=0)) / np.where(varies, own.std(axis=0), 1)
    return encoded


def _codes(timed: Array, *labels: Array | None) -> Array:
    return np.where(timed, CellGroups.from_labels(labels).codes, -1)


def _within(values: Array, codes: Array) -> Array:
    """Return the deviations from each group's mean, and 0 for cells of no group."""
    groups = indicator(codes)
    means = (groups @ values) / groups.sum(axis=1).clip(1)[:, None]
    return np.asarray((values - means.astype(np.float32)[codes]) * (codes >= 0)[:, None])


def _scatter(values: Array, codes: Array) -> Array:
    within = _within(values, codes).astype(float)
    return np.asarray(within.T @ within / (codes >= 0).sum())
