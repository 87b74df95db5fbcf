"""The counts that are summed into the pseudobulk."""

from __future__ import annotations

from ...inputs.depth import as_counts
from ...inputs.expression import Expression
from ...store.fit import Fit


def counts_behind(fit: Fit, use_raw: bool | None, obsm: str | None) -> Expression | None:
    """Return the counts of the genes that trends show, if they have any, as they are stored."""
    counts = None if obsm else as_counts(fit.expression(use_raw), fit.adata)
    return counts and counts.converted(factors=None, log=False)


def without_covariates(fit: Fit, counts: Expression) -> Expression:
    """Return the counts that each cell would have with average covariates."""
    if fit.covariates is None:
        return counts
    # The effects are learned at one depth, or a deeper batch would seem to raise every gene.
    scaled = counts.converted(factors=counts.size_factors)
    return fit.covariates.taken_from(scaled, None).converted(factors=None)
