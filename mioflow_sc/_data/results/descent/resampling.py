"""What the fit's descent must be given to be solved again."""

from __future__ import annotations

import numpy as np

from ...._core.arrays import Array
from ...._core.descent.lumps import Lumps
from ...._core.descent.resampling import Resampler
from ...._core.geometry.metacells import Metacells
from ...inputs.representation import rows_of
from ...store.fit import Fit


def resampler(fit: Fit, lumps: Lumps, strata: Array) -> Resampler:
    """Return it among lumps, which must mix no replicates and none of the cells' `strata`."""
    firsts, descent = lumps.firsts, lumps.lump(fit.descent)
    chosen = [
        _one_of_each(own, fit.fingerprints) for chain in fit.descent for own in chain.metacells
    ]
    points = rows_of(fit.source, np.concatenate(chosen))
    parts = iter(np.split(points, np.cumsum(list(map(len, chosen)))))
    cells = [[next(parts) for _ in chain.metacells] for chain in descent]
    replicates = np.zeros(len(firsts), int) if fit.replicates is None else fit.replicates[firsts]
    clones = None if fit.clones is None else fit.clones[firsts]
    return Resampler(descent, cells, strata[firsts], replicates + 1, clones, fit.rules, fit.chance)


def _one_of_each(sample: Metacells, fingerprints: Array) -> Array:
    """Return a cell of each metacell, whatever the order of the cells."""
    order = np.lexsort([fingerprints[sample.cells], sample.labels])
    return np.asarray(sample.cells[order[np.unique(sample.labels[order], return_index=True)[1]]])
