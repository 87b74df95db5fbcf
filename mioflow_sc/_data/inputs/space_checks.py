"""Warnings about a representation that can be fitted, and should not be."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import chdtrc, erf

from ..._core.arrays import Array, at_most, chunks
from ..messages import warn
from .expression import Expression
from .storage import obs_column
from .tiles import Tile, map_tiles

_FAR = 20
_COMPONENTS = 20
_FEWEST_CELLS = 10
_MOST_SAMPLES = 500
_DEPTH = 0.9


def warn_of_outliers(points: Array, used: Array, name: str) -> None:
    """Warn of cells that hold so much of the variance that scaling leaves the rest no room."""
    centre = np.median(points[at_most(np.flatnonzero(used), 1000, np.random.default_rng(0))], 0)
    offsets = (points[rows] - centre for rows in chunks(len(points)))
    squares = np.concatenate([np.einsum("cd,cd->c", x, x) for x in offsets])[used]
    usual = np.quantile(squares, 0.95)
    if usual and (far := int((squares > _FAR**2 * usual).sum())):
        warn(
            f"{far} cells lie over {_FAR} times as far out in {name!r} as nearly all others, and "
            "can distort the result. Remove them if they are artefacts."
        )


def warn_of_separate_spaces(adata: AnnData, points: Array, name: str) -> None:
    """Warn if the groups of some column each have principal components of their own.

    Components are exactly uncorrelated among the cells that they were computed from, and only by
    chance among a part of those. Unlike equal means, no batch correction brings this about.
    """
    # The last components are those that a later filter on the cells disturbs least.
    last = points[:, -_COMPONENTS:]
    for column, groups in _largest_groups(adata):
        n_own = sum(_too_orthogonal(last[cells], len(cells) / len(points)) for cells in groups)
        # One group alone may be a reference, onto whose components the others were projected.
        if n_own > 1:
            warn(
                f"adata.obsm[{name!r}] seems to have been computed for each group of "
                f"adata.obs[{column!r}] by itself. It is then not one space, and paths in it mean "
                "nothing. Recompute it on all cells together, as mf.pp.preprocess(adata) or "
                "sc.pp.pca(adata) does for 'X_pca'."
            )
            return


def _largest_groups(adata: AnnData) -> Iterator[tuple[str, list[Array]]]:
    names = pd.Index(adata.obs.columns)
    for name in names.drop_duplicates(keep=False):
        values = obs_column(adata, name)
        try:
            if values.iloc[: 4 * _MOST_SAMPLES].nunique() > _MOST_SAMPLES:
                continue
            codes = pd.factorize(values)[0]
        except TypeError:  # A column of lists.
            continue
        sizes = np.bincount(codes[codes >= 0])
        largest = [code for code in np.argsort(-sizes)[:3] if sizes[code] >= _FEWEST_CELLS]
        if len(largest) > 1:
            yield name, [np.flatnonzero(codes == code) for code in largest]


def _too_orthogonal(points: Array, share: float) -> bool:
    """Test whether products of columns cancel far better than chance would have it."""
    points = points.astype(float)
    pairs = np.triu_indices(points.shape[1], 1)
    sums, squares = ((x.T @ x)[pairs] for x in (points, np.square(points)))
    sums, squares = sums[squares > 0], squares[squares > 0]
    # Most of the cells of one joint PCA are nearly orthogonal too.
    surprise = -np.log(erf(np.abs(sums) / np.sqrt(2 * squares * (1 - share))) + 1e-12)
    # By chance each has a mean of 1, and twice their sum is chi-squared.
    return bool(
        surprise.sum() > 1.3 * len(sums) and chdtrc(2 * len(sums), 2 * surprise.sum()) < 1e-4
    )


def warn_of_depth(points: Array, used: Array, name: str, expression: Expression) -> None:
    """Warn if the first component of an LSI holds the depth of sequencing, as it often does."""
    found = np.zeros(len(points))
    for rows, _, part in map_tiles(expression.matrix, _n_found):
        found[rows] += part
    with np.errstate(invalid="ignore", divide="ignore"):
        r = np.corrcoef(points[used, 0], np.log1p(found[used]))[0, 1]
    if abs(r) > _DEPTH:
        warn(
            f"The first component of {name!r} follows the depth of sequencing (r = {r:.2f}). "
            f"Leave it out: adata.obsm[{name!r}] = adata.obsm[{name!r}][:, 1:]."
        )


def _n_found(tile: Tile) -> Array:
    return np.asarray((tile != 0).sum(axis=1))
