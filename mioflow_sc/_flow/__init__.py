"""What we add to the paper's flow: a warm start by flow matching, smooth curves and forecasts.

`training.py` has the order of a fit. `guides.py` draws paths through coupled cells, and
`matching.py` regresses the field on them. `model.py` is the result. `curves.py` reads it between
the samples and `forecast.py` beyond them, and `validation.py` scores it on hidden times.
"""
