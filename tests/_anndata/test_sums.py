"""Weighted sums, and the pass that requests for them share."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from mioflow_sc._anndata import sums, tiles
from mioflow_sc._anndata.expression import Expression
from mioflow_sc._anndata.sums import BootstrapWeights, Weights

N_CELLS = 40
N_GENES = 12


def expression_of(matrix):
    return Expression(matrix, pd.DataFrame(index=range(N_GENES)), "X", normalize=True)


def random_weights(rng):
    """Return weights with a bootstrap, and each cell's weight in the groups and in the draws."""
    n_rows = rng.choice([7, N_CELLS])
    rows = None if n_rows == N_CELLS else rng.integers(n_rows, size=N_CELLS)
    table = rng.random((n_rows, 3)) * (rng.random((n_rows, 3)) < rng.choice([0.1, 0.5, 1]))
    pools = np.eye(5)[rng.integers(5, size=n_rows), :4]
    draws = rng.normal(size=(4, 6))
    bootstrap = BootstrapWeights(sparse.csr_array(pools), [draws])
    cells = slice(None) if rows is None else rows
    weights = Weights(sparse.csr_array(table), rows, bootstrap=bootstrap)
    return weights, table[cells], pools[cells] @ draws


@given(
    storage=st.sampled_from([np.asarray, sparse.csr_array, sparse.csc_array]),
    logged=st.lists(st.booleans(), min_size=1, max_size=4),
    pass_bytes=st.sampled_from([1, 2000, 2**30]),
    seed=st.integers(0, 1000),
)
def test_requests_that_share_a_pass_get_their_own_sums(storage, logged, pass_bytes, seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(1, (N_CELLS, N_GENES))
    logs = expression_of(storage(counts))
    raw = logs.converted(factors=None)
    requests = [random_weights(rng) for _ in logged]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiles, "TILE_ENTRIES", 100)
        patch.setattr(sums, "PASS_BYTES", pass_bytes)
        pending = [
            (logs if is_logged else raw).ask_sums(weights, None)
            for is_logged, (weights, _, _) in zip(logged, requests, strict=True)
        ]
        answers = {i: pending[i]() for i in rng.permutation(len(pending))}
    for i, (_, in_groups, in_draws) in enumerate(requests):
        values = np.log1p(counts / logs.size_factors[:, None]) if logged[i] else counts
        np.testing.assert_allclose(answers[i].values, in_groups.T @ values, rtol=1e-5)
        np.testing.assert_allclose(answers[i].squares, in_groups.T @ values**2, rtol=1e-5)
        np.testing.assert_allclose(answers[i].draws[0], in_draws.T @ values, atol=1e-3)


@pytest.mark.parametrize(("room", "passes"), [(1, [1] * 5), (2, [2, 2, 1]), (5, [5])])
def test_a_pass_serves_as_many_requests_as_there_is_room_for(room, passes, monkeypatch):
    expression = expression_of(np.ones((N_CELLS, N_GENES)))
    weights = Weights(sparse.csr_array(np.ones((N_CELLS, 1))))
    served = []
    read = sums._read
    monkeypatch.setattr(sums, "_read", lambda *a: served.append(len(a[-1])) or read(*a))
    monkeypatch.setattr(sums, "PASS_BYTES", room * 2 * N_GENES * 8)
    for pending in [expression.ask_sums(weights, None) for _ in range(5)]:
        pending()
    assert served == passes


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_a_gap_spoils_only_the_sums_of_requests_that_weight_its_cell(storage):
    matrix = np.ones((N_CELLS, N_GENES))
    matrix[0, 0] = np.nan
    expression = Expression(storage(matrix), pd.DataFrame(), "X", normalize=False)
    tables = [np.ones((N_CELLS, 1)), np.arange(N_CELLS)[:, None].clip(0, 1.0)]
    with_cell, without = (expression.ask_sums(Weights(sparse.csr_array(t)), None) for t in tables)
    assert np.isnan(with_cell().values[0, 0])
    assert without().values[0, 0] == N_CELLS - 1
