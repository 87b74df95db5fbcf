"""Our slots in an AnnData: how a fit and its fates are written, and opened again.

`format.py` has the format and its versions, and `chain.py` the part that holds the model of
descent. Every function but `tl.fit` starts from the `Fit` of `fit.py`.
"""
