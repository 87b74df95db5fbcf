from itertools import product
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mioflow_sc._lineage import tree
from mioflow_sc._lineage.tree import IntervalFlows, TypeFlows


@given(st.integers(0, 999))
def test_no_other_forest_has_a_larger_product_of_affinities(seed):
    affinities = np.random.default_rng(seed).random((5, 5)) ** 4 * (1 - np.eye(5))
    root, flows = 0.1, SimpleNamespace(exits=np.zeros((5, 5)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tree, "affinity", lambda *_: affinities)
        found = tree.Tree.from_evidence(flows, None, None, True, root).branches

    def worth(parents):
        edges = [(source, target) for target, source in enumerate(parents) if source != target]
        is_forest = nx.is_directed_acyclic_graph(nx.DiGraph(edges))
        return is_forest * np.prod([affinities[edge] / root for edge in edges])

    best = max(map(worth, product(range(4), repeat=4)))
    assert np.prod(affinities[found] / root) == pytest.approx(best)


def test_flows_in_opposite_directions_cancel():
    """Of all cells, 15% pass from the first type to the second, and 10% pass back."""
    joint = np.pad([[0.35, 0.15], [0.1, 0.4]], (0, 1))
    interval = IntervalFlows(0, 1, joint, joint.sum(axis=1), joint.sum(axis=0), np.zeros(3))
    weights = TypeFlows([[interval]], 3).weights
    np.testing.assert_allclose(weights[:2, :2], [[0, 0.05 / 1.05], [0, 0]])
