"""What the model of descent says of cell types: the tree, fates, lineages and single paths.

The mathematics takes arrays: `tree.py`, `resampling.py`, `absorption.py`, `end_states.py` and
`sample_paths.py`. The other files put a stored fit to it, in the user's labels: `types.py`,
`support.py`, `fates.py`, `lineages.py`, `paths.py` and `placement.py`.
"""
