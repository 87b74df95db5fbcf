"""Which cells come from which: the model of descent, a Markov chain over the sampled times.

`transport.py` gathers the cells of each time into metacells (`metacells.py`), puts those in one
metric (`metric.py`), and couples each time to the next (`coupling.py`, `sinkhorn.py`). `chain.py`
turns the couplings into transition kernels (`kernel.py`, `clones.py`), and adds the graph of the
cells of all times (`graph.py`). `settings.py` has the constants that shape the result.

`design.py` holds the time series and the allowed transitions, `components.py` the gaps within a
sample, and `routes.py` the detours along the cells. `groups.py` pools cells that share an answer.
"""
