"""`tl.geodesic_distances`, `tl.gae` and `tl.phate`."""

from __future__ import annotations

import numpy as np
import torch
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy.spatial.distance import squareform

from .._anndata import keys, slots
from .._anndata.expression import read_expression
from .._anndata.representation import named, representation
from .._anndata.tiles import dense
from .._mioflow.autoencoder import Autoencoder
from .._mioflow.geodesic import geodesic
from .._mioflow.networks import History
from .._options import Geometry
from .._utils.arrays import Array, Seed
from .._utils.docs import doc_params
from .._utils.messages import progress, require_memory, timed
from .._utils.tensors import array, one_thread, pick_device


def geodesic_distances(points: ArrayLike, *, geometry: Geometry = Geometry()) -> Array:
    """Compute distances that run along the cloud of cells: the paper's diffusion geodesic.

    Time grows with the cube of their number, so this suits a few thousand points at most.

    Parameters
    ----------
    points
        Points × dimensions.
    geometry
        Its `kernel`, `epsilon`, `knn`, `decay`, `max_scale` and `alpha` are used.

    Returns
    -------
    A symmetric square array.
    """
    shape = np.shape(points)
    if len(shape) != 2 or shape[0] < 3:
        raise ValueError(f"points must be 3 or more points × dimensions, not of shape {shape}.")
    require_memory(
        48.0 * shape[0] ** 2,
        f"The geodesic of {shape[0]:,} points",
        "Pass a subsample, or use mf.tl.gae, whose embedding holds these distances for any number.",
    )
    values = dense(points).astype(float)
    if broken := int((~np.isfinite(values).all(axis=1)).sum()):
        raise ValueError(f"{broken} points have NaN or infinite values. Remove them.")
    return np.asarray(squareform(array(geodesic(values, geometry, torch.float64))))


@doc_params
def gae(
    adata: AnnData,
    *,
    use_rep: str | None = None,
    normalize: bool | None = None,
    geometry: Geometry = Geometry(),
    key_added: str = keys.GAE,
    rng: Seed = 0,
    device: str | torch.device | None = None,
) -> None:
    """Embed cells so that distances follow the cloud of cells, by the geodesic autoencoder.

    Parameters
    ----------
    adata
        Any cells; they need no times.
    use_rep
        Entry of `obsm` to embed, or `"X"`. By default `"X_pca"`, computed for the purpose if
        missing.
    normalize
        As in :func:`~mioflow_sc.tl.fit`.
    geometry
        Options of the geodesic and of the autoencoder.
    key_added
        Name of the embedding.
    %(rng)s
    device
        Where torch trains. By default the CPU.

    Returns
    -------
    Sets `obsm[key_added]`, whose straight distances are proportional to the geodesic.
    """
    points = _all_points(adata, use_rep, normalize)
    generator = np.random.default_rng(rng)
    with timed("training the geodesic autoencoder"), one_thread(), torch.inference_mode(False):
        autoencoder = Autoencoder(points.shape[1], geometry, generator).to(pick_device(device))
        with progress(geometry.steps, "autoencoder") as advance:
            autoencoder.fit(points, [np.arange(len(points))], generator, History(advance))
        slots.write(adata, {("obsm", key_added): autoencoder.embed(points)})


@doc_params
def phate(
    adata: AnnData,
    *,
    use_rep: str | None = None,
    normalize: bool | None = None,
    knn: int = 5,
    key_added: str = keys.PHATE,
    rng: Seed = 0,
) -> None:
    """Lay cells out in two dimensions with PHATE (Moon et al. 2019), to draw on.

    Parameters
    ----------
    adata
        Any cells.
    use_rep
        Entry of `obsm` to lay out, or `"X"`. By default `"X_pca"`, computed for the purpose if
        missing.
    normalize
        As in :func:`~mioflow_sc.tl.fit`.
    knn
        The neighbour whose distance sets the kernel's width.
    key_added
        Name of the layout.
    %(rng)s

    Returns
    -------
    Sets `obsm[key_added]`.
    """
    from phate import PHATE

    points = _all_points(adata, use_rep, normalize)
    seed = int(np.random.default_rng(rng).integers(2**31))
    with timed("computing PHATE"):
        layout = PHATE(knn=knn, n_pca=None, random_state=seed, verbose=0).fit_transform(points)
        slots.write(adata, {("obsm", key_added): np.asarray(layout, dtype=np.float32)})


def _all_points(adata: AnnData, use_rep: str | None, normalize: bool | None) -> Array:
    if slots.writable(adata).n_obs < 4:
        raise ValueError(f"An embedding needs at least four cells, and adata has {adata.n_obs}.")
    from_genes = use_rep == "X" or named(adata, use_rep) not in adata.obsm
    expression = read_expression(adata, None, normalize) if from_genes else None
    return representation(adata, use_rep, expression, np.ones(adata.n_obs, dtype=bool))[0]
