"""From the samples' mean counts to the logarithms that are tested."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, members
from .samples import Samples

FEWEST_GENES = 10
"""Among fewer, there is no majority to take for unchanged."""
_STEPS = 6
_STEADY = 100
"""So many of the steadiest genes count about alike, or a quarter of all if that is less."""


def size_factors(samples: Samples, alike: Array, genes: Array) -> Array:
    """Return the factor by which each sample's unchanged genes exceed those of `alike` levels.

    With r the ratio of a gene's mean to that of the alike samples, the factor is Σ w r / Σ w over
    a mask of `genes`. The weights w = (v + q)⁻² fall with the variance v of r that is left after
    the factors, and q is a low quantile of v. They are fitted in turn. Like the trimmed mean of
    edgeR (Robinson and Oshlack 2010), this follows the majority of genes, not of counts.
    """
    groups = alike[samples.levels]
    average = members(groups, weights=samples.sizes).toarray()
    average /= average.sum(axis=1, keepdims=True)
    genes = genes & (average @ samples.means > 0).all(axis=0)
    factors = np.ones(len(groups))
    if (count := int(genes.sum())) < FEWEST_GENES:
        return factors
    means, noise = samples.means[:, genes], samples.cell_variances[:, genes][samples.levels]
    for _ in range(_STEPS):
        usual = (average @ (means / factors[:, None]))[groups]
        ratios = means / usual
        # A gene that is steady by chance is no surer than its cells.
        left = samples.sizes @ np.square(ratios / factors[:, None] - 1)
        left += (noise / usual**2).sum(axis=0)
        low = np.quantile(left, min(0.25, _STEADY / count)) + 1e-12
        weights = (left / low + 1) ** -2
        factors = (ratios @ weights / weights.sum()).clip(1e-3)
        factors /= np.exp(average @ np.log(factors))[groups]
    return factors


def logged(samples: Samples, alike: Array, rna: Array) -> Samples:
    """Return log(1 + m / f) for the mean normalised counts m and the size factors f.

    As in muscat (Crowell et al. 2020), cells are pooled before the logarithm is taken, so depth
    changes the noise of a mean but not its level. The variances follow by the delta method.
    `rna` is the mask of the features that the factors hold for.
    """
    factors = np.where(rna, size_factors(samples, alike, rna)[:, None], 1)
    values, slopes = np.log1p(samples.means / factors), 1 / (factors + samples.means)
    variances = (samples.squares - samples.means**2).clip(0) * slopes**2
    doubt = samples.doubt
    if doubt is not None:
        doubt = doubt * (samples.shares @ slopes).astype(doubt.dtype)[:, None]
    return replace(samples, means=values, squares=values**2 + variances, doubt=doubt)
