"""The measurements behind the manual's tables, grouped by the question that they answer.

Run one from the repository's root, as in `python -m benchmarks.prediction.forecasts`.
"""
