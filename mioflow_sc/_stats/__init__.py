"""Intervals and tests: whether a result would hold in another experiment.

The mathematics takes arrays: the samples in `pseudobulk.py`, their linear model in `linear.py`, and
its tests and intervals in `contrasts.py`. `design.py` makes the samples from a fit, and
`comparison.py` pairs those of two sides. `genes.py`, `shares.py`, `pace.py` and `drivers.py` each
answer one question with them.
"""
