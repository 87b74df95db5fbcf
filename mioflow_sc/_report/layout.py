"""A layout for the maps of data that came without one."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

_LANDMARKS = 2000
_NEIGHBOURS = 4
_PERPLEXITY = 30


def tsne(points: NDArray[Any], used: NDArray[Any]) -> NDArray[Any]:
    """Lay out the `used` cells by t-SNE (van der Maaten and Hinton 2008).

    It keeps many lineages apart, which two principal components cannot. To keep it quick it runs on
    some of the cells, and each other cell goes to the median of the nearest of those.
    """
    from sklearn.manifold import TSNE
    from sklearn.neighbors import NearestNeighbors

    cells = np.random.default_rng(0).permutation(np.flatnonzero(used))
    marks, others = cells[:_LANDMARKS], cells[_LANDMARKS:]
    places = np.full((len(points), 2), np.nan, dtype=np.float32)
    model = TSNE(perplexity=min(_PERPLEXITY, len(marks) / 4), max_iter=400, angle=0.8)
    places[marks] = model.set_params(random_state=0).fit_transform(points[marks])
    if len(others):
        index = NearestNeighbors(n_neighbors=_NEIGHBOURS).fit(points[marks])
        near = marks[index.kneighbors(points[others], return_distance=False)]
        places[others] = np.median(places[near], axis=1)
    return places
