"""Our slots in an AnnData: how a fit and its fates are written, and opened again.

`format.py` has the format and its versions, and `chain.py` the part that holds the model of
descent. `fates.py` holds the fates. Whatever reads a fit starts from the `Fit` of `fit.py`.
"""
