"""How genes change on the way, and what setting them would do.

`features.py` finds the genes or scores that were asked for, and `decoder.py` links them to the
representation. `trends.py` draws their curves, `quality.py` judges those, and `modules.py` groups
them by shape. `knockouts.py` sets genes and reads off the fates. Tests are in `_stats`.
"""
