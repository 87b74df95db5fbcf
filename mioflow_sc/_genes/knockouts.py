"""What the fates become when genes are set: exactly for one setting, and by sampling for many.

A setting gives some genes new values. Each cell then moves by (new − measured) B in the
representation, where B are the slopes of `Knockouts._slopes`, and takes the fates of that place.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._anndata.expression import Expression
from .._lineage.absorption import MovableCells
from .._lineage.fates import fate_bootstraps
from .._store.fates import stored_fates
from .._store.fit import Fit
from .._utils.arrays import TINY, Array, at_most, blocks, chunks, normalize_rows
from .decoder import learn_decoder

_CENTRED_SHARE = 0.2
"""Values are centred if this share of the cells lies below 0. A rule of thumb."""
_LEAST_SLOPE_T = 3
"""Slopes within so many of zero are dropped. A convention."""
_N_FATE_DRAWS = 32
"""Bootstrap draws of the error in the fates. It bounds the time."""
_N_SLOPE_DRAWS = 12
"""Draws of the error in the moves. It bounds the time."""
_LENGTH_ERROR = 0.25
"""The error in the length of a move, which extends a straight line, as a share of it. Assumed."""
_N_CONTROLS = (10, 400)
"""The fewest and the most genes of like expression that a gene is judged against. It bounds the
time."""
_MOST_SCALING = 10
"""The change of such a control gene is scaled up by this factor at most. A rule of thumb."""
_NEGLIGIBLE_CHANGE = 0.002
"""A change of probability that no gene stands out by, even where its controls change nothing. A
rule of thumb."""

# These bound the time and the memory of many settings.
_HELD_CELLS = (2000, 20_000)
"""The fewest and the most cells whose genes are held in memory."""
_HELD_VALUES = 2**27
"""Cells × genes that are held, within those bounds."""
_DENSE_VALUES = 2**22
"""Cells × genes that are made dense at once."""
_MOVES = 2**17
"""Cells that all settings move together."""
_MOVES_PER_SETTING = (16, 512)
"""The fewest and the most cells that one setting moves."""


class Knockouts:
    """Chosen cells, whose genes are set once, at their own time."""

    def __init__(self, fit: Fit, expression: Expression, chosen: Array, *, propagate: bool) -> None:
        self.fit = fit
        self.expression = expression
        self.chosen = chosen
        self.propagate = propagate
        self.query, table = stored_fates(fit)
        self.fates = np.nan_to_num(table.to_numpy())
        # Cells in an end state, or at their condition's last time, go nowhere.
        free = np.zeros(fit.adata.n_obs, dtype=bool)
        free[chosen] = self.query.undecided(fit)[chosen]
        self.movable = [
            MovableCells(chain, k, rows, self.fates)
            for chain in fit.descent
            for k, cells in enumerate(chain.series.cells[:-1])
            if len(rows := np.flatnonzero(free[cells] & (chain.shares[k] > 0)))
        ]

    @cached_property
    def _projection(self) -> Array:
        """(n_genes, n_dims): the move that best accounts for a change of expression alone."""
        return np.linalg.pinv(learn_decoder(self.fit, self.expression, None).loadings, rcond=1e-6)

    def _slopes(
        self, values: Array, cells: Array, columns: Array, rng: np.random.Generator | None = None
    ) -> Array:
        """Regress the positions of some cells on their (n_settings, n_cells, n_genes) `values`.

        A knockout lies far outside the usual range, where it would blow up slopes that are mere
        chance. So a slope b of variance v is multiplied by max(0, 1 − 9 v / b²). With `rng`, it is
        first drawn anew from its error. Returns (n_settings, n_genes, n_dims).
        """
        if not self.propagate:
            return self._projection[columns]
        points = self.fit.points[cells] - self.fit.points[cells].mean(axis=0, dtype=float)
        centred = (values - values.mean(axis=1, keepdims=True, dtype=float)).swapaxes(1, 2)
        inverse = np.linalg.pinv(centred @ centred.swapaxes(1, 2), rcond=1e-12, hermitian=True)
        products = (centred.reshape(-1, len(cells)) @ points).reshape(*columns.shape, -1)
        slopes = inverse @ products
        residual = (points.var(axis=0) - (slopes * products).sum(axis=1) / len(cells)).clip(0)
        variances = np.einsum("sgg,sd->sgd", inverse, residual).clip(0)
        if rng is not None:
            slopes += np.sqrt(variances) * rng.standard_normal(slopes.shape)
        return slopes * (1 - _LEAST_SLOPE_T**2 * variances / (slopes**2 + 1e-30)).clip(0)

    def exact(self, values: Array, columns: Array, targets: Array) -> tuple[Array, Array, Array]:
        """Move every cell, given the (n_cells, n_genes) `values` of all cells.

        Return the chosen cells' fates before and after, and the variance of the mean change that
        comes from the model: from the later cells' fates, and from the move itself.
        """
        fit = self.fit
        # For each fate: draws of the error of its metacells, by condition and time.
        errors = [
            {
                (bootstrap.chain.series.condition, k): bootstrap.undecided_shares(k) * draws
                for bootstrap in bootstraps
                for k, draws in enumerate(bootstrap.draws(_N_FATE_DRAWS))
            }
            for bootstraps in fate_bootstraps(fit, self.query, self.fates)
        ]
        change = np.zeros(self.fates.shape)
        change_draws = np.zeros((self.fates.shape[1], _N_FATE_DRAWS))
        for movable in self.movable:
            cells = movable.cells
            peers = np.flatnonzero(fit.times == movable.time)
            slopes = self._slopes(values[None, peers], peers, columns[None])[0]
            stayed, left = movable.fates_at(fit.points[cells])
            moved, joined = movable.fates_at(fit.points[cells] + (targets - values[cells]) @ slopes)
            change[cells] += movable.shares[:, None] * _change(self.fates[cells], stayed, moved)
            draws = [by_sample[movable.chain.series.condition, movable.k] for by_sample in errors]
            for sign, fates, metacells in ((-1, stayed, left), (1, moved, joined)):
                # The neighbours' errors are those of log odds, and fade where a fate is certain.
                usual = metacells @ movable.metacell_fates
                gains = sign * (fates * (1 - fates) / (usual * (1 - usual) + 1e-12)).clip(max=1)
                weights = (gains.T * movable.shares) @ metacells
                change_draws += [row @ error for row, error in zip(weights, draws, strict=True)]
        repeats = (_N_SLOPE_DRAWS, 1)
        redrawn = self.sampled(np.tile(columns, repeats), np.tile(targets, repeats), redraw=True)
        variance = np.square(change_draws / len(self.chosen)).mean(axis=1)
        before = self.fates[self.chosen]
        return before, before + change[self.chosen], variance + redrawn.var(axis=0, ddof=1)

    @cached_property
    def _sample(self) -> tuple[Array, list[tuple[MovableCells, Array]]]:
        """The cells whose genes are held; and those among them that are moved, with weights."""
        fit = self.fit
        rng = np.random.default_rng(0)
        times = np.unique([movable.time for movable in self.movable] or fit.times[self.chosen])
        n_held = int(np.clip(_HELD_VALUES // len(self.expression.var), *_HELD_CELLS))
        per_time = n_held // len(times) + 1
        held = np.concatenate(
            [at_most(np.flatnonzero(fit.times == t), per_time, rng) for t in times]
        )
        probes = []
        for movable in self.movable:
            n_cells = len(movable.rows)
            rows = np.flatnonzero(np.isin(movable.cells, held))
            if len(rows) < min(n_cells, _MOVES_PER_SETTING[1]):
                rows = at_most(np.arange(n_cells), _MOVES_PER_SETTING[1], rng)
            # In the order of their fates, a few evenly spaced cells stand well for all.
            rows = rows[np.lexsort(self.fates[movable.cells[rows]].T)]
            weights = movable.shares[rows] * n_cells / len(rows) / len(self.chosen)
            probes.append((replace(movable, rows=movable.rows[rows]), weights))
        return np.unique(np.concatenate([held, *(probe.cells for probe, _ in probes)])), probes

    @cached_property
    def _held(self) -> tuple[sparse.csc_matrix, Array]:
        """All genes of the held cells with any gaps set to 0, and each gene's sum with its gaps."""
        values = self.expression.sparse_values(self._sample[0]).tocsc()
        sums = np.ravel(values.sum(axis=0))
        values.data[~np.isfinite(values.data)] = 0
        return values, sums

    def require_finite(self, columns: Array) -> None:
        """Refuse gaps in these genes. Genes that only serve as controls may have some."""
        self.expression.require_finite(self._held[1][columns])

    @cached_property
    def _unmoved_fates(self) -> list[Array]:
        return [probe.fates_at(self.fit.points[probe.cells])[0] for probe, _ in self._sample[1]]

    def sampled(
        self, columns: Array, targets: Array, *, moves: int = _MOVES, redraw: bool = False
    ) -> Array:
        """Return (n_settings, n_states) mean changes, for (n_settings, n_genes) settings.

        Each setting moves a sample of the cells that it changes, and they share about so many
        `moves`. With `redraw`, each errs in its own way about their direction and length.
        """
        fit = self.fit
        held, probes = self._sample
        changes = np.zeros((len(columns), self.fates.shape[1]))
        if not probes:
            return changes
        n_moved = int(np.clip(moves // max(len(columns), 1), *_MOVES_PER_SETTING))
        rng = np.random.default_rng(0) if redraw else None
        for part in chunks(len(columns), max(_DENSE_VALUES // len(held), 1)):
            values = self._held[0][:, columns[part].ravel()].toarray()
            values = values.reshape(len(held), *columns[part].shape).swapaxes(0, 1)
            stretch = 1 if rng is None else rng.lognormal(0, _LENGTH_ERROR, (len(values), 1, 1))
            slopes = []
            gaps = []
            weights = []
            for probe, cell_weights in probes:
                peers = fit.times[held] == probe.time
                slopes.append(self._slopes(values[:, peers], held[peers], columns[part], rng))
                measured = values[:, held.searchsorted(probe.cells)]
                gaps.append(stretch * (targets[part, None] - measured))
                # No move is spent on a cell that the setting leaves where it is.
                lengths = np.abs(gaps[-1]) @ np.abs(slopes[-1]).sum(axis=2, keepdims=True)
                weights.append(cell_weights * (lengths[:, :, 0] > 0))
            thinned = _thin_rows(np.hstack(weights), n_moved)
            for i, block in enumerate(blocks(len(probe.rows) for probe, _ in probes)):
                probe = probes[i][0]
                drawn = thinned[:, block]
                setting, rows = np.nonzero(drawn)
                if not len(rows):
                    continue
                cells = probe.cells[rows]
                shifts = np.einsum("pg,pgd->pd", gaps[i][setting, rows], slopes[i][setting])
                moved = probe.fates_at(fit.points[cells] + shifts, rows)[0]
                change = _change(self.fates[cells], self._unmoved_fates[i][rows], moved)
                np.add.at(changes[part], setting, drawn[setting, rows, None] * change)
        return changes

    @cached_property
    def off_values(self) -> Array:
        """Each gene's value of no expression, as far as the held cells tell."""
        values = self._held[0]
        return off_value(values.min(axis=0).toarray()[0], np.ravel((values < 0).mean(axis=0)))

    @cached_property
    def levels(self) -> Array:
        """Each gene's mean expression in its standard deviations.

        For a given correlation, the distance that a knockout moves a cell is in proportion to this.
        """
        values = self._held[0]
        means = np.ravel(values.mean(axis=0, dtype=float))
        variances = (np.ravel(values.power(2).mean(axis=0, dtype=float)) - means**2).clip(0)
        levels = (means - self.off_values) / np.sqrt(variances + 1e-30)
        return np.where(variances > 1e-6 * means**2, levels, 0).clip(1e-6)

    def controls(self, columns: Array) -> Array:
        """Return (n_genes, n_controls): the other genes of the nearest levels, if any."""
        n_genes = len(self.levels)
        if n_genes <= _N_CONTROLS[0]:
            return np.empty((len(columns), 0), dtype=int)
        count = int(np.clip(n_genes // 2, *_N_CONTROLS))
        order = self.levels.argsort(kind="stable")
        ranks = order.argsort()[columns, None]
        others = (ranks - count // 2).clip(0, n_genes - 1 - count) + np.arange(count)
        return order[others + (others >= ranks)]


def _change(fates: Array, stayed: Array, moved: Array) -> Array:
    """Return the change of cells' fates. They take only the difference between the two places."""
    return normalize_rows((fates + moved - stayed).clip(0)) - fates


def off_value(lowest: Array, negative: Array) -> Array:
    """Return 0 for each gene, or its `lowest` value if a large share of cells is `negative`."""
    return np.where(negative > _CENTRED_SHARE, lowest, 0)


def score_against_controls(changes: Array, of_controls: Array, ratios: Array) -> Array:
    """Return changes in units of the root mean square of the controls', which have one more axis.

    `ratios` scales those to the same level of expression.
    """
    if not of_controls.shape[-1]:
        return np.full(changes.shape, np.nan)
    usual = np.square(of_controls * ratios.clip(max=_MOST_SCALING)).mean(axis=-1)
    return changes / np.sqrt(usual + _NEGLIGIBLE_CHANGE**2)


def _thin_rows(weights: Array, count: int) -> Array:
    """Keep about `count` evenly spaced entries of each row, with the row's whole weight."""
    totals = weights.sum(axis=1, keepdims=True) + TINY
    marks = np.floor(weights.cumsum(axis=1) / totals * count + 0.5)
    few = np.count_nonzero(weights, axis=1, keepdims=True) <= count
    return np.where(few, weights, np.diff(marks, axis=1, prepend=0) * totals / count)
