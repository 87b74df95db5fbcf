"""From summed counts to the logarithms that are tested, as edgeR takes them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.stats import rankdata

from ..arrays import Array
from .samples import Samples

FEWEST_GENES = 10
"""Among fewer, there is no majority to take for unchanged."""
_RATIO_TRIM = 0.3
_LEVEL_TRIM = 0.05
"""The shares of genes that TMM drops at each end. Both are edgeR's defaults."""
PRIOR_COUNT = 2
"""Added to the counts of a sample of the mean size. It is edgeR's default."""
_LEAST_PRIOR_COUNT = 1
"""What a test adds to the samples of its smallest level."""


def tmm_factors(counts: Array, totals: Array) -> Array:
    """Return each sample's trimmed mean of M values (Robinson and Oshlack 2010).

        log f = Σ w M / Σ w,    M = log(p / p_ref),    1 / w = (1 − p) / y + (1 − p_ref) / y_ref

    y are the (n_samples, n_genes) positive `counts`, and p their shares of the `totals`. The sums
    leave out the genes with the most extreme M, and with the most extreme p p_ref. The reference
    is the sample of the most typical upper quartile. The factors have a product of 1.
    """
    shares = counts / totals[:, None]
    quartiles = np.quantile(shares, 0.75, axis=1)
    reference = np.abs(quartiles - quartiles.mean()).argmin()
    ratios = np.log2(shares / shares[reference])
    levels = np.log2(shares) + np.log2(shares[reference])
    variances = (1 - shares) / counts
    kept = _trimmed(ratios, _RATIO_TRIM) & _trimmed(levels, _LEVEL_TRIM)
    weights = kept / (variances + variances[reference])
    logs = (weights * ratios).sum(axis=1) / weights.sum(axis=1).clip(1e-300)
    return np.asarray(2 ** (logs - logs.mean()))


def _trimmed(values: Array, share: float) -> Array:
    """Return the mask that leaves out a share of each row's values at either end."""
    ranks = rankdata(values, axis=1)
    cut = int(values.shape[1] * share)
    return np.asarray((ranks >= cut + 1) & (ranks <= values.shape[1] - cut))


def library_sizes(counts: Array, depths: Array) -> Array:
    """Return the totals of (n_samples, n_genes) counts, times their TMM factors.

    Only genes that every sample has take part. A sample of few cells catches a rare gene either
    not at all or far above its rate, so such genes would inflate its factor. And as genes that
    rise together pull a trimmed mean along, it is taken again over the steadier half (Kadota et
    al. 2012).

    A few genes may be a choice of markers. The sizes then follow the `depths`, which are the sums
    of the cells' size factors.
    """
    totals = counts.sum(axis=1)
    common = counts[:, (counts > 0).all(axis=0)]
    if common.shape[1] < FEWEST_GENES:
        return np.asarray(depths * max(totals.sum(), 1) / depths.sum())
    sizes = totals * tmm_factors(common, totals)
    spreads = np.log(common / sizes[:, None]).var(axis=0)
    return totals * tmm_factors(common[:, spreads <= np.median(spreads)], totals)


def summed(samples: Samples) -> Array:
    """Return the (n_samples, n_genes) sums over the cells, each of which counts by its weight."""
    # Rounding keeps sums of whole numbers whole.
    return np.asarray((samples.means * samples.masses[:, None]).round(9))


def prior_count(counts: Samples, sizes: Array) -> float:
    """Return a prior count that suits a test of samples with these library sizes.

    The logarithm of a few counts is too low on average, unless about one is added (Law et al. 2014
    add a half). With edgeR's default, small samples beside large ones get far less, so all their
    rare genes would seem to be down.
    """
    smallest = (counts.members @ sizes / counts.members.sum(axis=1)).min()
    return float(max(PRIOR_COUNT, _LEAST_PRIOR_COUNT * sizes.mean() / smallest))


def log_cpm(counts: Samples, sizes: Array, prior: float = PRIOR_COUNT) -> Samples:
    """Return the samples as log₂(10⁶ (y + c) / (N + 2 c)), which is edgeR's `cpm(log=TRUE)`.

    y are the summed counts, and N the (n_samples,) library `sizes`. c is `prior` at the mean size
    and in proportion to N, so that a gene without counts is the same in all samples. The variance
    among cells follows by the delta method.
    """
    sums = summed(counts)
    sizes = sizes[:, None]
    priors = prior * sizes / sizes.mean()
    values = np.log2(1e6 * (sums + priors) / (sizes + 2 * priors))
    slopes = counts.masses[:, None] / (sums + priors) / np.log(2)
    doubt = counts.doubt
    if doubt is not None:
        doubt = doubt * (counts.shares @ slopes).astype(doubt.dtype)[:, None]
    variances = (counts.squares - counts.means**2).clip(0) * slopes**2
    return replace(counts, means=values, squares=values**2 + variances, doubt=doubt)
