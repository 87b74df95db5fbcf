"""The space in which cells move: found in `obsm` or computed, and checked."""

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
from .tiles import Tile, add_by_row, dense, is_dask, map_tiles

Points = Any
"""(n_cells, n_dims) in float32: an array, or a dask array of whole rows."""

N_COMPONENTS = 50
"""Principal components. scanpy's default."""
N_VARIABLE_GENES = 2000
"""Genes that enter the PCA. A convention."""
PCA_CELLS = 10_000
"""Components are learned from at most so many cells. Bounds time and memory."""
_TILES_HELD = 4
"""Tiles of a dask array that are read at once. Bounds memory; no result depends on it."""

# The next five only decide whether to warn, and are rules of thumb.
_OUTLIER_RATIO = 20
"""An outlier is so many times as far from the median as the 95th percentile of the cells."""
_TESTED_COMPONENTS = 20
"""So many components are tested for having been computed within a group."""
_FEWEST_CELLS_FOR_PCA = 10
"""A smaller group is not tested for components of its own."""
_MOST_GROUPS = 500
"""A column with more distinct values does not name samples."""
_DEPTH_CORRELATION = 0.9
"""A component that correlates more with the depth of sequencing holds little else."""

_R_PCA = re.compile("(x_)?pca", re.IGNORECASE)
"""The names under which converters from R leave a PCA."""
_LSI = re.compile("lsi|spectral", re.IGNORECASE)
_CORRECTED = re.compile("harmony|scvi|scanvi|scanorama|integrated|corrected|mnn", re.IGNORECASE)


def stored(adata: AnnData, name: str) -> Array:
    """Return an entry of `obsm` as a float32 array, without a copy where it is one."""
    return rows_of(opened(adata, name))


def opened(adata: AnnData, name: str) -> Points:
    """Return an entry of `obsm` as float32. A dask array is not read."""
    if name not in adata.obsm:
        raise NotFoundError(f"adata.obsm has no entry {name!r}. {suggest(name, adata.obsm)}")
    values = adata.obsm[name]
    if is_dask(values) and getattr(values, "ndim", 0) == 2 and values.dtype.kind == "f":
        dense_blocks = values.map_blocks(dense, meta=np.empty((0, 0), values.dtype))
        return dense_blocks.rechunk({1: -1}).astype(np.float32)
    values = in_memory(values)
    try:
        points = np.asarray(dense(values) if sparse.issparse(values) else values, dtype=np.float32)
    except (TypeError, ValueError) as error:
        raise ValueError(f"adata.obsm[{name!r}] must hold numbers only.") from error
    return points.reshape(len(points), -1)


def rows_of(points: Points, cells: Array | None = None) -> Array:
    """Return the points of an array of cells, by default all, in memory."""
    if not is_dask(points):
        return np.asarray(points if cells is None else points[cells])
    # dask would hold the tiles and their concatenation at once, so one array is filled instead.
    wanted = np.full(len(points), cells is None)
    if cells is not None:
        wanted[cells] = True
    result = np.empty((wanted.sum(), points.shape[1]), dtype=np.float32)
    filled = 0
    for _, _, tile in map_tiles(points, getitem, by_row=[wanted], most=_TILES_HELD):
        result[filled : filled + len(tile)] = tile
        filled += len(tile)
    # Each cell was read once and in rising order, while `cells` may repeat and come in any.
    return result if cells is None else result[np.flatnonzero(wanted).searchsorted(cells)]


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
    regressed_out: list[str] | None = None,
) -> tuple[Array, str, bool]:
    """Return the points, their name, and whether they had to be computed.

    The `used` cells must be finite. Missing components are learned from them, without the
    `covariates`. If an earlier fit computed the stored components, `regressed_out` names the
    covariates that it took out of them. It is None for the user's components, which always stay.
    """
    name = named(adata, use_rep)
    unwanted = covariates.names if covariates else []
    outdated = regressed_out is not None and set(regressed_out) != set(unwanted)
    computed = name == keys.PCA and (name not in adata.obsm or outdated)
    # Any other embedding of the user's may well have been corrected.
    uncorrected = name == "X" or (name in keys.LOADINGS and regressed_out is None)
    if unwanted and uncorrected and not computed:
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

    from_genes = name == "X" or computed
    n_broken = 0
    for rows in chunks(len(points)):
        n_broken += int((used[rows] & ~np.isfinite(points[rows]).all(axis=1)).sum())
    if n_broken:
        raise _not_finite(n_broken, "adata.X" if from_genes else f"adata.obsm[{name!r}]")
    _warn_of_outliers(points, used, name)
    if not from_genes:
        _warn_of_separate_spaces(adata, points, name)
    if expression is not None and "lsi" in name.lower():
        _warn_of_depth(points, used, name, expression)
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
    has_lsi = lsi is not None and "lsi" in lsi.lower()
    # Where RNA is marked beside other features, the PCA has used the RNA alone.
    if source.rna is None and (are_peaks(source.var) or has_lsi):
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
    info(f"    computing {keys.PCA!r} from {expression.name}")
    cells = at_most(cells, PCA_CELLS, np.random.default_rng(0))
    sample = expression.sparse_values(cells)
    if not np.isfinite(sample.data).all():
        rows = sample.tocoo().row[~np.isfinite(sample.data)]
        raise _not_finite(len(np.unique(rows)), expression.name)
    columns = variable_genes(expression, sample)
    if covariates is None:
        values = sample[:, columns].toarray()
    else:
        # Scaling would shrink the markers of any type that one batch happened to catch more of.
        expression = covariates.regress_out(expression, columns, additive=True)
        values = expression.values(cells, columns)
    mean = values.mean(axis=0, dtype=float)
    values -= mean
    n_components = min(N_COMPONENTS, len(columns), len(cells) - 1)
    axes = _principal_axes(values, n_components)
    return np.asarray(expression.project(columns, axes) - (mean @ axes).astype(np.float32))


def _principal_axes(values: Array, n_components: int) -> Array:
    """Return the (n_genes, n_components) leading axes of centred (n_cells, n_genes) values.

    They are exact. A randomised SVD leaves the weak components to chance, and so to the order of
    the genes.
    """
    from scipy.linalg import eigh

    # Of XᵀX and XXᵀ the smaller is solved. An eigenvector u of XXᵀ gives the axis Xᵀu.
    is_wide = len(values) < values.shape[1]
    gram = values @ values.T if is_wide else values.T @ values
    axes = eigh(gram, subset_by_index=(len(gram) - n_components, len(gram) - 1))[1][:, ::-1]
    if is_wide:
        axes = np.linalg.qr(values.T @ axes)[0]
    # An axis has no sign of its own, so its largest loading is made positive.
    largest = axes[np.abs(axes).argmax(axis=0), np.arange(n_components)]
    return np.asarray(axes * np.sign(largest), dtype=float)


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
    # scanpy expects logarithms, so square roots are turned into those.
    logged = sample.power(2).log1p() if expression.transformed else sample
    base = None if expression.transformed or expression.is_unlogged else expression.log_base
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`n_top_genes` > number")
        return np.asarray(rna[gene_dispersions(logged, base, N_VARIABLE_GENES)[VARIABLE]])


def fingerprints(points: Points) -> Array:
    """Return a number for each row, by which it is known in any subset or order of the cells."""
    if is_dask(points):
        return np.concatenate([hashes for _, _, hashes in map_tiles(points, fingerprints)])
    # A hash of the bits, modulo 2³². The factors are odd, so a change in any one value shows.
    factors = (2 * np.arange(points.shape[1], dtype=np.uint32) + 1) * np.uint32(2_654_435_761)
    bits = points.view(np.uint32)
    return np.concatenate([bits[rows] @ factors for rows in chunks(len(points))])


def _warn_of_outliers(points: Array, used: Array, name: str) -> None:
    """Warn of cells that hold so much of the variance that scaling leaves the rest no room."""
    cells = at_most(np.flatnonzero(used), 1000, np.random.default_rng(0))
    centre = np.median(points[cells], axis=0)
    offsets = (points[rows] - centre for rows in chunks(len(points)))
    squares = np.concatenate([np.einsum("cd,cd->c", offset, offset) for offset in offsets])[used]
    usual = np.quantile(squares, 0.95)
    n_far = np.count_nonzero(squares > _OUTLIER_RATIO**2 * usual)
    if usual and n_far:
        warn(
            f"{n_far} cells lie over {_OUTLIER_RATIO} times as far out in {name!r} as nearly all "
            "others, and can distort the result. Remove them if they are artefacts."
        )


def _warn_of_separate_spaces(adata: AnnData, points: Array, name: str) -> None:
    """Warn if the groups of some column each have principal components of their own.

    Components are exactly uncorrelated among the cells that they were computed from, and only by
    chance among a part of those. Unlike equal means, no batch correction brings this about.
    """
    # The last components are those that a later filter on the cells disturbs least.
    last = points[:, -_TESTED_COMPONENTS:]
    for column, groups in _largest_groups(adata):
        separate = [_too_orthogonal(last[cells], len(cells) / len(points)) for cells in groups]
        # One group alone may be a reference, onto whose components the others were projected.
        if sum(separate) > 1:
            warn(
                f"adata.obsm[{name!r}] seems to have been computed for each group of "
                f"adata.obs[{column!r}] by itself. It is then not one space, and paths in it mean "
                "nothing. Recompute it on all cells together, as mf.pp.preprocess(adata) or "
                "sc.pp.pca(adata) does for 'X_pca'."
            )
            return


def _largest_groups(adata: AnnData) -> Iterator[tuple[str, list[Array]]]:
    """Yield each column that may name samples, with the cells of its three largest groups."""
    names = pd.Index(adata.obs.columns)
    for name in names.drop_duplicates(keep=False):
        values = obs_column(adata, name)
        try:
            # The first rows rule out a continuous column, without a pass over all cells.
            if values.iloc[: 4 * _MOST_GROUPS].nunique() > _MOST_GROUPS:
                continue
            codes = pd.factorize(values)[0]
        except TypeError:  # A column of lists.
            continue
        sizes = np.bincount(codes[codes >= 0])
        largest = [code for code in np.argsort(-sizes)[:3] if sizes[code] >= _FEWEST_CELLS_FOR_PCA]
        if len(largest) > 1:
            yield name, [np.flatnonzero(codes == code) for code in largest]


def _too_orthogonal(points: Array, share: float) -> bool:
    """Test whether the columns are far more orthogonal in a `share` of the cells than by chance.

    For two columns x and y, z = Σ x y / √((1 − share) Σ x² y²) is about standard normal, and
    p = erf(|z| / √2) is the chance of one so near to 0. Fisher's method joins the p of all pairs.
    """
    points = points.astype(float)
    squared = np.square(points)
    pairs = np.triu_indices(points.shape[1], 1)
    sums = (points.T @ points)[pairs]
    squares = (squared.T @ squared)[pairs]
    varies = squares > 0
    # Most of the cells of one joint PCA are nearly orthogonal too, hence 1 − share.
    p_values = erf(np.abs(sums[varies]) / np.sqrt(2 * squares[varies] * (1 - share)))
    # By chance each −log p has a mean of 1, and twice their sum is chi-squared.
    surprise = -np.log(p_values + 1e-12).sum()
    return bool(surprise > 1.3 * len(p_values) and chdtrc(2 * len(p_values), 2 * surprise) < 1e-4)


def _warn_of_depth(points: Array, used: Array, name: str, expression: Expression) -> None:
    """Warn if the first component of an LSI holds the depth of sequencing, as it often does."""
    n_detected = add_by_row(np.zeros(len(points)), map_tiles(expression.matrix, _count_nonzero))
    with np.errstate(invalid="ignore", divide="ignore"):
        r = np.corrcoef(points[used, 0], np.log1p(n_detected[used]))[0, 1]
    if abs(r) > _DEPTH_CORRELATION:
        warn(
            f"The first component of {name!r} follows the depth of sequencing (r = {r:.2f}). "
            f"Leave it out: adata.obsm[{name!r}] = adata.obsm[{name!r}][:, 1:]."
        )


def _count_nonzero(tile: Tile) -> Array:
    return np.asarray((tile != 0).sum(axis=1))
