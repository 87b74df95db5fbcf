"""Warnings about a representation that can be fitted, and should not be.

The space in which cells move: found in `obsm`, or computed.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.special import chdtrc, erf

from .._utils.arrays import Array, at_most, chunks
from .._utils.messages import NotFoundError, info, listing, require_memory, suggest, warn
from . import keys
from .covariates import Covariates
from .expression import Expression
from .genes import are_peaks
from .scanpy_calls import VARIABLE, gene_dispersions
from .slots import in_memory, obs_column
from .tiles import Tile, dense, is_dask, map_tiles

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


N_COMPONENTS = 50
N_VARIABLE_GENES = 2000
PCA_CELLS = 10_000
_TILES_HELD = 4
_R_PCA = re.compile("(x_)?pca", re.IGNORECASE)
_LSI = re.compile("lsi|spectral", re.IGNORECASE)
_CORRECTED = re.compile("harmony|scvi|scanvi|scanorama|integrated|corrected|mnn", re.IGNORECASE)

Points = Any
"""Cells × dimensions in float32: an array, or a dask array of whole rows."""


def stored(adata: AnnData, name: str) -> Array:
    """Return an entry of `obsm` as a float32 array, without a copy where it is one."""
    return rows_of(opened(adata, name))


def opened(adata: AnnData, name: str) -> Points:
    """Return an entry of `obsm` as float32. A dask array is not read."""
    if name not in adata.obsm:
        raise NotFoundError(f"adata.obsm has no entry {name!r}. {suggest(name, adata.obsm)}")
    values = adata.obsm[name]
    if is_dask(values) and getattr(values, "ndim", 0) == 2 and values.dtype.kind == "f":
        return (
            values.map_blocks(dense, meta=np.empty((0, 0), values.dtype))
            .rechunk({1: -1})
            .astype(np.float32)
        )
    values = in_memory(values)
    try:
        points = np.asarray(dense(values) if sparse.issparse(values) else values, dtype=np.float32)
    except (TypeError, ValueError) as error:
        raise ValueError(f"adata.obsm[{name!r}] must hold numbers only.") from error
    return points.reshape(len(points), -1)


def rows_of(points: Points, cells: Array | None = None) -> Array:
    """Return the points of an array of cells, by default all. dask would hold them all twice."""
    if not is_dask(points):
        return np.asarray(points if cells is None else points[cells])
    wanted = np.full(len(points), cells is None)
    if cells is not None:
        wanted[cells] = True
    found, filled = np.empty((wanted.sum(), points.shape[1]), dtype=np.float32), 0
    for _, _, part in map_tiles(points, getitem, by_row=[wanted], most=_TILES_HELD):
        found[filled : filled + len(part)] = part
        filled += len(part)
    return found if cells is None else found[np.flatnonzero(wanted).searchsorted(cells)]


def whole_matrix(expression: Expression) -> Array:
    """Return all of the expression, for `use_rep="X"`."""
    n_cells, n_genes = expression.matrix.shape
    require_memory(
        4.0 * n_genes * (n_cells + 100_000),
        f"use_rep='X' with {n_cells:,} cells and {n_genes:,} genes",
        "Leave use_rep out to fit on principal components; gene trends still cover every gene.",
    )
    return expression.values(np.arange(n_cells))


def named(adata: AnnData, use_rep: str | None) -> str:
    """Return the name of the representation: by default, that of the components in `obsm`."""
    return use_rep or next((name for name in keys.LOADINGS if name in adata.obsm), keys.PCA)


def representation(
    adata: AnnData,
    use_rep: str | None,
    expression: Expression | None,
    used: Array,
    covariates: Covariates | None = None,
    lacks: list[str] | None = None,
) -> tuple[Array, str, bool]:
    """Return the points, their name, and whether they had to be computed.

    The `used` cells must be finite. Missing components are learned from them, without the
    `covariates`. If the stored components are ours to replace, `lacks` names the covariates that
    were taken out of those.
    """
    name = named(adata, use_rep)
    unwanted = covariates.names if covariates else []
    outdated = lacks is not None and set(lacks) != set(unwanted)
    computed = name == keys.PCA and (name not in adata.obsm or outdated)
    if unwanted and not computed and (name == "X" or (name in keys.LOADINGS and lacks is None)):
        warn(
            f"{listing(unwanted)}: taken out of trends and tests, but {name!r} is used as it is, "
            "so paths and fates may still follow them. Pass a corrected use_rep. Or leave use_rep "
            "out and delete any stored PCA, and one is computed without them."
        )
    if name == "X":
        points = whole_matrix(expression or Expression.from_adata(adata))
    elif computed:
        source = expression or Expression.from_adata(adata)
        points = _principal_components(source, np.flatnonzero(used), covariates)
    else:
        points = stored(adata, name)
    if use_rep is None:
        _offer_others(adata, name, expression if computed else None)
    broken = sum(
        int((~np.isfinite(points[rows]).all(axis=1) & used[rows]).sum())
        for rows in chunks(len(points))
    )
    if broken:
        raise _not_finite(broken, "adata.X" if name == "X" or computed else f"adata.obsm[{name!r}]")
    warn_of_outliers(points, used, name)
    if name != "X" and not computed:
        warn_of_separate_spaces(adata, points, name)
    if expression is not None and "lsi" in name.lower():
        warn_of_depth(points, used, name, expression)
    return points, name, computed


def _offer_others(adata: AnnData, name: str, source: Expression | None) -> None:
    """Name entries that may suit better than the default. `source` is what that was made from."""
    for other in filter(_CORRECTED.search, adata.obsm):
        info(f"    using {name!r}; for the corrected embedding pass use_rep={other!r}")
    if source is None:
        return
    for other in filter(_R_PCA.fullmatch, adata.obsm):
        info(f"    for the components that the file came with, pass use_rep={other!r}")
    lsi = next(filter(_LSI.search, adata.obsm), None)
    if source.rna is None and (are_peaks(source.var) or "lsi" in (lsi or "").lower()):
        advice = "Pass" if lsi else "Compute an LSI, as muon.atac.tl.lsi does, and pass"
        warn(
            f"{source.name} looks like ATAC data, which the PCA that was computed does not suit. "
            f"{advice} use_rep={lsi or 'X_lsi'!r}."
        )


def _not_finite(n_cells: int, where: str) -> ValueError:
    return ValueError(
        f"{n_cells} cells have NaN or infinite values in {where}. "
        "Remove these cells, or fill the values in."
    )


def _principal_components(
    expression: Expression, cells: Array, covariates: Covariates | None
) -> Array:
    """Learn components from a sample of cells, and project all cells onto them."""
    from sklearn.utils.extmath import randomized_svd

    info(f"    computing {keys.PCA!r} from {expression.name}")
    cells = at_most(cells, PCA_CELLS, np.random.default_rng(0))
    sample = expression.sparse_values(cells)
    if not np.isfinite(sample.data).all():
        rows = np.searchsorted(sample.indptr, np.flatnonzero(~np.isfinite(sample.data)), "right")
        raise _not_finite(len(np.unique(rows)), expression.name)
    columns = variable_genes(expression, sample)
    if covariates is None:
        values = sample[:, columns].toarray()
    else:
        # Scaling would shrink the markers of any type that one batch happened to catch more of.
        expression = covariates.taken_from(expression, columns, additive=True)
        values = expression.values(cells, columns)
    mean = values.mean(axis=0, dtype=float)
    values -= mean
    n_components = min(N_COMPONENTS, len(columns), len(cells) - 1)
    axes = randomized_svd(values, n_components, random_state=0)[2].T.astype(float)
    return np.asarray(expression.project(columns, axes) - (mean @ axes).astype(np.float32))


def variable_genes(expression: Expression, sample: sparse.csr_matrix) -> Array:
    """Return the columns that are marked as highly variable, or that a sample shows to be."""
    rna = np.arange(sample.shape[1]) if expression.rna is None else expression.rna
    marked = expression.var.get(VARIABLE)
    if marked is not None and marked.dtype == bool and marked.iloc[rna].any():
        return np.asarray(rna[marked.iloc[rna]])
    sample = sample if expression.rna is None else sample[:, rna]
    if len(rna) <= N_VARIABLE_GENES or sample.data.min(initial=0) < 0:
        # Dispersion means nothing once genes are centred.
        variances = np.asarray(sample.power(2).mean(axis=0) - np.square(sample.mean(axis=0)))[0]
        return np.sort(rna[np.argsort(-variances)[:N_VARIABLE_GENES]])
    logged = sample.power(2).log1p() if expression.transformed else sample
    base = None if expression.transformed or expression.is_unlogged else expression.log_base
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`n_top_genes` > number")
        return np.asarray(rna[gene_dispersions(logged, base, N_VARIABLE_GENES)[VARIABLE]])


def fingerprints(points: Points) -> Array:
    """Return a number for each row, by which it is known in any subset or order of the cells."""
    if is_dask(points):
        return np.concatenate([part for _, _, part in map_tiles(points, fingerprints)])
    factors = (2 * np.arange(points.shape[1], dtype=np.uint32) + 1) * np.uint32(2_654_435_761)
    bits = points.view(np.uint32)
    return np.concatenate([bits[rows] @ factors for rows in chunks(len(points))])
