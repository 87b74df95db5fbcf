"""What the fit's descent must be given to be solved again."""

from __future__ import annotations

import numpy as np

from ..._core.arrays import Array
from ..._core.descent.lumps import Lumps
from ..._core.descent.resampling import Resampler
from ..inputs.representation import rows_of
from ..store.fit import Fit


def resampler(fit: Fit, lumps: Lumps, strata: Array) -> Resampler:
    """Return it among lumps, which must mix no replicates and none of the cells' `strata`."""
    firsts, descent = lumps.firsts, lumps.lump(fit.descent)
    chosen = [
        firsts[sample.cells[np.unique(sample.labels, return_index=True)[1]]]
        for chain in descent
        for sample in chain.metacells
    ]
    points = rows_of(fit.source, np.concatenate(chosen))
    parts = iter(np.split(points, np.cumsum(list(map(len, chosen)))))
    cells = [[next(parts) for _ in chain.metacells] for chain in descent]
    replicates = np.zeros(len(firsts), int) if fit.replicates is None else fit.replicates[firsts]
    clones = None if fit.clones is None else fit.clones[firsts]
    return Resampler(descent, cells, strata[firsts], replicates + 1, clones, fit.rules, fit.chance)
