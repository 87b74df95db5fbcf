"""Covariates such as batch or cell cycle: read from `obs`, and regressed out of expression.

A stratum is the cells of one time and condition. Effects are learned within the strata, so that
change over time and differences between conditions are not removed with them.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData
from pandas.api.types import is_numeric_dtype
from scipy import sparse

from .._transport.groups import CellGroups
from .._utils.arrays import Array, at_most, indicator
from .._utils.messages import info, listing, require_memory, warn
from .cells import as_list
from .columns import column, groups_of, numbers
from .expression import Expression
from .tiles import Tile

_LEAST_SHARE_WITHIN = 0.01
"""A covariate needs this share of its variance within the strata. A rule of thumb."""
_MOST_CATEGORIES = 200
"""A column with more is probably numbers stored as text. A rule of thumb."""
_MOST_NEWTON_STEPS = 8
"""Bounds the time, as each step is a pass over the matrix."""
_NEWTON_TOLERANCE = 0.02
"""In natural logarithms: the root mean square over cells of a step that counts as converged. Set by
hand."""
_DAMPING_CELLS = 1000
"""So many cells show whether a Newton step is too long. Bounds memory."""


@dataclass(frozen=True)
class Covariates:
    """Some columns of `obs`, as numbers that are uncorrelated within the strata."""

    names: list[str]
    values: Array
    """(n_cells, n_directions), with a mean of 0 overall and a variance of 1 within the strata."""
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
        strata = _joint_codes(timed, times, conditions)
        values = np.hstack([_standardised(adata, name, timed) for name in names])
        axes = _whitening(values, strata)
        if not axes.size:
            return None
        # Any rotation keeps the values white. This one parts the directions that vary within the
        # replicates from those that vary between them.
        samples = _joint_codes(timed, times, conditions, replicates)
        shares_within, rotation = np.linalg.eigh(axes.T @ _covariance(values, samples) @ axes)
        whitened = values @ (axes @ rotation).astype(np.float32)
        return cls(names, whitened, strata, of_replicates=shares_within < 0.5)

    def regress_out(
        self, expression: Expression, columns: Array | None, *, additive: bool = False
    ) -> Expression:
        """Return the expression, with some columns made uncorrelated with the covariates.

        Let z be a cell's covariates and z̃ their deviation from its stratum's mean. The effects β,
        (n_directions, n_genes), solve Σ z̃ y(β) = λ β over the cells, by Newton's method.

        - For counts and their logarithms, y(β) holds the unlogged value times exp(−z β), so that a
          gene that is off stays off (Robins 1994). λ = 1 shrinks β for genes that are seldom seen.
        - For other values, or if `additive`, y(β) = y − z β and λ = 0. One step then solves it.
        """
        additive = additive or not expression.is_multiplicative
        ridge = 0 if additive else 1
        genes = np.arange(len(expression.var)) if columns is None else columns
        effects = np.zeros((self.values.shape[1], len(expression.var)), dtype=np.float32)
        # `adjusted` holds `effects` itself, so each pass sees the steps that were taken before.
        adjusted = expression.converted(covariates=self.values, effects=effects, additive=additive)
        newton_sums = partial(_newton_sums, log=adjusted.conversion.log, additive=additive)
        deviations = _deviations(self.values, self.strata)
        probed = at_most(np.arange(len(deviations)), _DAMPING_CELLS, np.random.default_rng(0))
        for _ in range(1 if additive else _MOST_NEWTON_STEPS):
            products = np.zeros((len(effects), len(genes)))
            slopes = np.zeros(len(genes))
            for _, places, (product, slope) in adjusted.map(newton_sums, genes, deviations):
                products[:, places] += product
                slopes[places] += slope
            expression.require_finite(products[0])
            steps = (products - ridge * effects[:, genes]) / (slopes + ridge)
            # An exponential is far from its tangent, so no step scales a probed cell by over e.
            largest_shifts = np.abs(deviations[probed] @ steps).max(axis=0)
            effects[:, genes] += steps if additive else steps / np.maximum(largest_shifts, 1)
            if np.linalg.norm(steps, axis=0).max() < _NEWTON_TOLERANCE:
                break
        return adjusted


def _newton_sums(
    tile: Tile, deviations: Array, *, log: bool, additive: bool
) -> tuple[Array, Array]:
    """Return Σ z̃ y, (n_directions, n_genes), and how fast it falls as β grows, (n_genes,).

    The directions are white, so one slope stands for all: Σ mean(z̃²) s, with s = −∂y / ∂(z β).
    """
    used = deviations.any(axis=1)
    tile = tile[used]
    deviations = deviations[used].astype(float)
    if additive:
        slopes = np.ones(tile.shape, dtype=np.float32)
    elif log:  # For y = log(1 + x exp(−z β)), s = 1 − exp(−y).
        slopes = -((-tile).expm1() if sparse.issparse(tile) else np.expm1(-tile))
    else:
        slopes = tile
    return (tile.T @ deviations).T, slopes.T @ np.square(deviations).mean(axis=1)


def covariate_names(covariates: str | Iterable[str] | None) -> list[str]:
    """Check the argument `covariates`, and return its names, each once."""
    names = [] if covariates is None else as_list(covariates)
    if not all(isinstance(name, str) for name in names):
        raise TypeError("covariates must name a column of adata.obs, or be a list of such names.")
    return list(dict.fromkeys(map(str, names)))


def check_covariates(adata: AnnData, names: list[str], times: Array, conditions: Array) -> None:
    """Log how each is read, and refuse those that cannot be told from time or condition."""
    timed = ~np.isnan(times)
    encoded = {name: _standardised(adata, name, timed) for name in names}
    for name, values in encoded.items():
        is_number = is_numeric_dtype(column(adata, name))
        reading = "a number" if is_number else f"{values.shape[1]} categories"
        info(f"    covariate {name!r}: {reading if values.any() else 'the same in all cells'}")
        if is_number:
            _warn_of_numbered_groups(name, numbers(column(adata, name))[timed])
    strata = {
        "time": _joint_codes(timed, times),
        "the condition": _joint_codes(timed, conditions),
        "time and the condition": _joint_codes(timed, times, conditions),
    }
    # Each is tried alone first, so that the error can name the one at fault.
    combinations = [[name] for name in names]
    if len(names) > 1:
        combinations.append(names)
    for chosen in combinations:
        values = np.hstack([encoded[name] for name in chosen])
        axes = _whitening(values, np.where(timed, 0, -1))
        for what, codes in strata.items():
            shares_within = np.linalg.eigvalsh(axes.T @ _covariance(values, codes) @ axes)
            confounded = shares_within < _LEAST_SHARE_WITHIN
            if confounded.any():
                raise _confounded(chosen, what, wholly=bool(confounded.all()))


def _warn_of_numbered_groups(name: str, values: Array) -> None:
    """Warn of numbers that look like labels. With two values, both readings are the same."""
    levels = np.unique(values)
    if not 2 < len(levels) <= _MOST_CATEGORIES or (levels % 1).any():
        return
    if (np.diff(levels) == 1).all() or re.search(
        "batch|run|lane|plate|chip|pool|donor", name.lower()
    ):
        warn(
            f"The covariate {name!r} is read as a quantity, so that {levels[1]:g} lies between "
            f"{levels[0]:g} and {levels[2]:g}. If its numbers name groups, make the column "
            "categorical, or write them as text, such as 'b1'."
        )


def _confounded(names: list[str], what: str, *, wholly: bool) -> ValueError:
    if len(names) > 1:
        subject = f"Together, the covariates {listing(names)}"
        remedy = "Leave one of them out."
    elif wholly:
        subject = f"The covariate {names[0]!r}"
        remedy = "Leave it out."
    else:
        subject = f"Some categories of the covariate {names[0]!r}"
        remedy = "Leave it out, or merge those categories with others."
    return ValueError(
        f"{subject} cannot be told from {what}, which would be removed too. A covariate has to "
        f"vary among the cells of one time and condition. {remedy}"
    )


def _standardised(adata: AnnData, name: str, timed: Array) -> Array:
    """Return standardised columns: one for a number, or one for each category."""
    values = column(adata, name)
    if is_numeric_dtype(values):
        encoded = numbers(values)[:, None]
        missing = ~np.isfinite(encoded[:, 0])
    else:
        codes, labels = groups_of(adata, name)
        missing = codes < 0
        present = np.unique(codes[timed & ~missing])
        if len(present) > min(_MOST_CATEGORIES, timed.sum() / 2):
            raise ValueError(
                f"The covariate {name!r} has {len(present):,} categories, such as "
                f"{listing(labels, 3)}, which is too many. If they are numbers, convert the column "
                "with pd.to_numeric."
            )
        require_memory(
            24.0 * len(codes) * len(present), f"The covariate {name!r}", "Merge its categories."
        )
        encoded = codes[:, None] == present
    if count := int((missing & timed).sum()):
        raise ValueError(
            f"{count} cells with a time have no value of the covariate adata.obs[{name!r}]. Give "
            "them one, or remove them."
        )
    used = encoded[timed].astype(float)
    varies = np.ptp(used, axis=0) > 0
    standardised = np.zeros(encoded.shape, dtype=np.float32)
    standardised[timed] = (
        varies * (used - used.mean(axis=0)) / np.where(varies, used.std(axis=0), 1)
    )
    return standardised


def _joint_codes(timed: Array, *labels: Array | None) -> Array:
    """Return one code for each combination of labels, and −1 for the cells without a time."""
    return np.where(timed, CellGroups.from_labels(labels).codes, -1)


def _deviations(values: Array, codes: Array) -> Array:
    """Return the deviations from each group's mean, and 0 for cells of no group."""
    groups = indicator(codes)
    means = (groups @ values) / groups.sum(axis=1).clip(1)[:, None]
    return np.asarray((values - means.astype(np.float32)[codes]) * (codes >= 0)[:, None])


def _covariance(values: Array, codes: Array) -> Array:
    """Return the pooled covariance within the groups, (n_columns, n_columns)."""
    deviations = _deviations(values, codes).astype(float)
    return np.asarray(deviations.T @ deviations / (codes >= 0).sum())


def _whitening(values: Array, codes: Array) -> Array:
    """Return W, (n_columns, n_directions), with Wᵀ C W = I for the covariance C within groups."""
    variances, axes = np.linalg.eigh(_covariance(values, codes))
    # The columns of a categorical covariate are collinear, so some directions have no variance.
    varies = variances > 1e-6
    return np.asarray(axes[:, varies] / np.sqrt(variances[varies]))
