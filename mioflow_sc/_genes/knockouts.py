"""What the fates become when genes are set: exactly for one choice, and by sampling for many."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._anndata.expression import Expression
from .._lineage.absorption import Departure, departures
from .._lineage.fates import as_shares, memberships
from .._store.fates import stored_fates
from .._store.fit import Fit
from .._utils.arrays import Array, at_most, chunks
from .decoder import learn_decoder

_CENTRED = 0.2
"""Values are centred if this share of the cells lies below 0."""
_SIGNIFICANT = 3
_DRAWS = 32
_SLOPE_DRAWS = 12
_REACH = 0.25
"""The usual error in the length of a move, which extends a straight line, as a share of it."""
_PEERS = (2000, 20_000)
"""The fewest and the most cells whose genes are held in memory, for many settings."""
_HELD = 2**27
_VALUES = 2**22
_MOVES = 2**17
_TRIES = (16, 512)
"""The fewest and the most cells that one setting moves."""
_LIKE = (10, 400)
"""The fewest and the most genes of like expression that a gene is judged against."""
_STRETCH = 10
"""The change of a gene of like expression is scaled up by this at most."""
_NEGLIGIBLE = 0.002
"""A change that no gene stands out by, even where its like change nothing."""


class Knockouts:
    """Chosen cells, whose genes are set once, at their own time."""

    def __init__(self, fit: Fit, expression: Expression, chosen: Array, *, propagate: bool) -> None:
        self.fit, self.expression, (self.query, table) = fit, expression, stored_fates(fit)
        self.chosen, self.propagate = chosen, propagate
        self.fates, free = np.nan_to_num(table.to_numpy()), np.zeros(fit.adata.n_obs, dtype=bool)
        free[chosen] = self.query.undecided(fit)[chosen]
        self.departures = departures(fit.descent, self.fates, free)

    @cached_property
    def _encoder(self) -> Array:
        """Genes × dimensions: the change of expression, projected by least squares."""
        return np.linalg.pinv(learn_decoder(self.fit, self.expression, None).loadings, rcond=1e-6)

    def _slopes(
        self, values: Array, cells: Array, columns: Array, rng: np.random.Generator | None = None
    ) -> Array:
        """Regress the cells of one time on settings × cells × genes, for each setting.

        A knockout lies far outside the usual range, where it would blow up slopes that are mere
        chance. So slopes are shrunk, and those within three standard errors of zero are dropped.
        With `rng`, each is first drawn anew from its error.
        """
        if not self.propagate:
            return np.asarray(self._encoder[columns])
        points = self.fit.points[cells] - self.fit.points[cells].mean(axis=0, dtype=float)
        centred = (values - values.mean(axis=1, keepdims=True, dtype=float)).swapaxes(1, 2)
        inverse = np.linalg.pinv(centred @ centred.swapaxes(1, 2), rcond=1e-12, hermitian=True)
        products = (centred.reshape(-1, len(cells)) @ points).reshape(*columns.shape, -1)
        slopes = inverse @ products
        left = (points.var(axis=0) - (slopes * products).sum(axis=1) / len(cells)).clip(0)
        errors = np.einsum("sgg,sd->sgd", inverse, left).clip(0)
        if rng is not None:
            slopes += np.sqrt(errors) * rng.standard_normal(slopes.shape)
        return np.asarray(slopes * (1 - _SIGNIFICANT**2 * errors / (slopes**2 + 1e-30)).clip(0))

    def exact(self, values: Array, columns: Array, targets: Array) -> tuple[Array, Array, Array]:
        """Move every cell, given all cells × genes `values`.

        Return the chosen cells × fates before and after, and the variance of the mean change that
        comes from the model: from the later cells' fates, and from the move itself.
        """
        fit, change = self.fit, np.zeros(self.fates.shape)
        draws = np.zeros((self.fates.shape[1], _DRAWS))
        errors = [
            {
                (own.chain.series.condition, k): own.open_shares(k) * error
                for own in fate
                for k, error in enumerate(own.draws(_DRAWS))
            }
            for fate in memberships(fit, self.query, self.fates)
        ]
        for own in self.departures:
            cells, peers = own.cells, np.flatnonzero(fit.times == own.time)
            slopes = self._slopes(values[None, peers], peers, columns[None])[0]
            shifts = (targets - values[cells]) @ slopes
            (stay, start), (moved, end) = (
                own.send(slice(None), fit.points[cells] + shift) for shift in (0, shifts)
            )
            change[cells] += own.shares[:, None] * (_shifted(self.fates[cells], stay, moved))
            of_fates = [fate[own.chain.series.condition, own.k] for fate in errors]
            for sign, found, joined in ((-1, stay, start), (1, moved, end)):
                # The neighbours' errors are those of log odds, and fade where a fate is certain.
                usual = joined @ own.of_metacells
                gains = sign * (found * (1 - found) / (usual * (1 - usual) + 1e-12)).clip(max=1)
                weights = (gains.T * own.shares) @ joined
                draws += [row @ error for row, error in zip(weights, of_fates, strict=True)]
        before, change = self.fates[self.chosen], change[self.chosen]
        redrawn = self.sampled(
            *(np.tile(row, (_SLOPE_DRAWS, 1)) for row in (columns, targets)), redraw=True
        )
        variance = np.square(draws / len(self.chosen)).mean(axis=1) + redrawn.var(axis=0, ddof=1)
        return before, before + change, variance

    @cached_property
    def _sample(self) -> tuple[Array, list[tuple[Departure, Array]]]:
        """Some cells of the departures' times; and some of each departure's, with their weights."""
        fit, rng = self.fit, np.random.default_rng(0)
        times = np.unique([own.time for own in self.departures] or fit.times[self.chosen])
        most = int(np.clip(_HELD // len(self.expression.var), *_PEERS)) // len(times) + 1
        peers = [at_most(np.flatnonzero(fit.times == time), most, rng) for time in times]
        probes = []
        for own in self.departures:
            held = np.isin(own.cells, np.concatenate(peers))
            rows = np.flatnonzero(held)
            if len(rows) < min(len(held), _TRIES[1]):
                rows = at_most(np.arange(len(held)), _TRIES[1], rng)
            # In the order of their fates, a few evenly spaced cells stand well for all.
            rows = rows[np.lexsort(self.fates[own.cells[rows]].T)]
            weights = own.shares[rows] * len(held) / len(rows) / len(self.chosen)
            probes.append((replace(own, places=own.places[rows]), weights))
        return np.unique(np.concatenate([*peers, *(own.cells for own, _ in probes)])), probes

    @cached_property
    def _read(self) -> tuple[sparse.csc_matrix, Array]:
        """Those cells × all genes without any gaps, and each gene's sum with them."""
        values = self.expression.sparse_values(self._sample[0]).tocsc()
        sums = np.ravel(values.sum(axis=0))
        values.data[~np.isfinite(values.data)] = 0
        return values, sums

    @property
    def _values(self) -> sparse.csc_matrix:
        return self._read[0]

    def require_finite(self, columns: Array) -> None:
        """Refuse gaps in these genes. Genes that only serve as controls may have some."""
        self.expression.require_finite(self._read[1][columns])

    @cached_property
    def _unmoved(self) -> list[Array]:
        return [own.send(slice(None), self.fit.points[own.cells])[0] for own, _ in self._sample[1]]

    def sampled(
        self, columns: Array, targets: Array, *, moves: int = _MOVES, redraw: bool = False
    ) -> Array:
        """Return settings × fates of mean changes, for settings × genes `columns` and `targets`.

        Each setting moves a sample of the cells that it changes, and they share about so many
        `moves`. With `redraw`, each errs in its own way about their direction and length.
        """
        (peers, probes), fit = self._sample, self.fit
        changes = np.zeros((len(columns), self.fates.shape[1]))
        tries = int(np.clip(moves // max(len(columns), 1), *_TRIES))
        rng = np.random.default_rng(0) if redraw else None
        for part in chunks(len(columns) * bool(probes), max(_VALUES // len(peers), 1)):
            values = self._values[:, columns[part].ravel()].toarray()
            values = values.reshape(len(peers), *columns[part].shape).swapaxes(0, 1)
            slopes, gaps, weights = [], [], []
            reach = 1 if rng is None else rng.lognormal(0, _REACH, (len(values), 1, 1))
            for own, share in probes:
                rows = fit.times[peers] == own.time
                slopes.append(self._slopes(values[:, rows], peers[rows], columns[part], rng))
                gaps.append(
                    reach * (targets[part, None] - values[:, peers.searchsorted(own.cells)])
                )
                lengths = np.abs(gaps[-1]) @ np.abs(slopes[-1]).sum(axis=2, keepdims=True)
                weights.append(share * (lengths[:, :, 0] > 0))
            borders = np.cumsum([len(share) for _, share in probes])[:-1]
            for place, drawn in enumerate(np.hsplit(_thinned(np.hstack(weights), tries), borders)):
                (own, _), (settings, rows) = probes[place], np.nonzero(drawn)
                shifts = np.einsum(
                    "pg,pgd->pd", gaps[place][settings, rows], slopes[place][settings]
                )
                if not len(rows):
                    continue
                moved = own.send(rows, fit.points[own.cells[rows]] + shifts)[0]
                change = _shifted(self.fates[own.cells[rows]], self._unmoved[place][rows], moved)
                np.add.at(changes[part], settings, drawn[settings, rows, None] * change)
        return changes

    @cached_property
    def silent(self) -> Array:
        """Each gene's value of no expression, as far as the sample tells."""
        values = self._values
        return knocked_out(values.min(axis=0).toarray()[0], np.ravel((values < 0).mean(axis=0)))

    @cached_property
    def depths(self) -> Array:
        """Each gene's mean expression in its standard deviations.

        For a given correlation, the distance that a knockout moves a cell is in proportion to this.
        """
        means = np.ravel(self._values.mean(axis=0, dtype=float))
        variances = (np.ravel(self._values.power(2).mean(axis=0, dtype=float)) - means**2).clip(0)
        varies = variances > 1e-6 * means**2
        return np.where(varies, (means - self.silent) / np.sqrt(variances + 1e-30), 0).clip(1e-6)

    def like(self, columns: Array) -> Array:
        """Return genes × others: the genes of the nearest depths. There may be none."""
        if len(levels := self.depths) <= _LIKE[0]:
            return np.empty((len(columns), 0), dtype=int)
        order, count = levels.argsort(kind="stable"), int(np.clip(len(levels) // 2, *_LIKE))
        ranks = order.argsort()[columns, None]
        others = (ranks - count // 2).clip(0, len(levels) - 1 - count) + np.arange(count)
        return np.asarray(order[others + (others >= ranks)])


def _shifted(fates: Array, stay: Array, moved: Array) -> Array:
    """Return the change of cells' fates. They take only the difference from their neighbours."""
    return np.asarray(as_shares((fates + moved - stay).clip(0)) - fates)


def knocked_out(lowest: Array, negative: Array) -> Array:
    """Return 0 for each gene, or its `lowest` value if a large share is `negative`."""
    return np.where(negative > _CENTRED, lowest, 0)


def scores(changes: Array, others: Array, ratios: Array) -> Array:
    """Return changes in units of the root mean square of `others`, which has one more axis.

    `ratios` scales those to the same depth.
    """
    if not others.shape[-1]:
        return np.full(changes.shape, np.nan)
    usual = np.square(others * ratios.clip(max=_STRETCH)).mean(axis=-1)
    return np.asarray(changes / np.sqrt(usual + _NEGLIGIBLE**2))


def _thinned(weights: Array, count: int) -> Array:
    """Keep about `count` evenly spaced entries of each row, with the row's whole weight."""
    totals = weights.sum(axis=1, keepdims=True) + 1e-300
    marks = np.floor(weights.cumsum(axis=1) / totals * count + 0.5)
    few = np.count_nonzero(weights, axis=1, keepdims=True) <= count
    return np.where(few, weights, np.diff(marks, axis=1, prepend=0) * totals / count)
