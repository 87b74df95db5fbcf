"""All answers come from one model, and so agree."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import mioflow_sc as mf
from helpers import drifting, quick_fit
from mioflow_sc._transport.kernel import sparsify

GENES = ["sim_lateA_01", "sim_pulse_01"]


def _fitted(growth):
    adata = mf.datasets.simulated(n_cells=1200, growth=0.4 * growth)
    mf.tl.fit(adata, "day", growth=growth)
    mf.tl.fates(adata, "cell_type", rng=1)
    mf.tl.transition_matrix(adata, rng=2)
    return adata


@pytest.fixture(params=[False, True], ids=["steady", "growing"])
def fitted(once, request):
    return once(_fitted, request.param)


def test_the_matrix_leads_to_the_fates(fitted):
    matrix, types = fitted.obsp["mioflow_transitions"], fitted.obs["cell_type"]
    ends = pd.get_dummies(types)[["A", "B"]].to_numpy(float)
    chances = ends
    for _ in range(6):
        chances = np.where(ends.any(axis=1, keepdims=True), ends, matrix @ chances)
    np.testing.assert_allclose(chances, fitted.obsm["mioflow_fates"], atol=1e-9)


def test_the_matrix_sums_to_the_group_flows(fitted):
    members = pd.get_dummies(fitted.obs["cell_type"]).astype(float)
    reached = fitted.obsp["mioflow_transitions"] @ members.to_numpy()
    for time, flows in mf.get.group_flows(fitted, "cell_type", rng=3).groupby("time"):
        rows = (fitted.obs["day"] == time).to_numpy()
        table = (members[rows].T @ reached[rows] / rows.sum()).set_axis(members.columns, axis=1)
        sent = flows.set_index(["source", "target"])["sent"]
        np.testing.assert_allclose(sent, table.stack()[sent.index], atol=1e-9)
        assert sent.sum() == pytest.approx(1)


def test_the_flows_into_the_last_time_are_the_mean_fates(fitted):
    last = fitted.obs["cell_type"].where(fitted.obs["day"] == 7)
    flows = mf.get.group_flows(fitted, "cell_type").query("time == 5").groupby("target")
    fitted.obs["last"] = last
    mf.tl.fates(fitted, "last")
    shares = fitted.obsm["mioflow_fates"][fitted.obs["day"] == 5].mean()
    np.testing.assert_allclose(flows["sent"].sum(), shares, atol=1e-9)
    np.testing.assert_allclose(
        flows["sampled"].sum(), last.value_counts(normalize=True)[["A", "B"]]
    )


def test_lineages_are_cells_weighted_by_their_fates_and_add_up_to_the_population(fitted):
    fates, days = fitted.obsm["mioflow_fates"], fitted.obs["day"]
    table = mf.get.gene_trends(fitted, GENES, groupby="cell_type")
    table = table[table["time"].isin(days)].pivot(
        index=["gene", "time"], columns="group", values="mean"
    )
    values = mf.tl.predict(fitted, 0, genes=GENES, cells={"day": 0}).to_df()[GENES[1]]
    first = fates[days == 0]
    np.testing.assert_allclose(table.loc[GENES[1], 0], values @ first / first.sum(), rtol=1e-5)
    added = table.mul(fates.groupby(days.rename("time")).mean(), level="time").sum(axis=1)
    whole = mf.get.gene_trends(fitted, GENES).set_index(["gene", "time"])["mean"]
    np.testing.assert_allclose(added, whole[added.index], rtol=1e-5)


def test_descendants_and_ancestors_agree_by_bayes_rule(fitted):
    obs = fitted.obs
    early, late = obs["day"] == 1, (obs["day"] == 5) & (obs["cell_type"] == "A")
    some = early & (fitted.obsm["true_fates"]["A"] > 0.6)

    def share(chosen, of):
        mf.tl.trace(fitted, chosen)
        return fitted.obs["mioflow_trace"][of].sum()

    # P(late | some) P(some) = P(some | late) P(late), where `some` is weighted by its offspring.
    mf.tl.trace(fitted, early)
    fitted.obs["reach"] = fitted.obs["mioflow_trace"]
    chance_of_late = fitted.obs["reach"][late].sum()
    rest = share(early & ~some, late)
    chance_of_some = (chance_of_late - rest) / (share(some, late) - rest)
    assert share(some, late) * chance_of_some == pytest.approx(share(late, some) * chance_of_late)


def test_in_a_large_sample_every_cell_has_ancestors_and_the_matrix_nearly_gives_the_fates():
    adata = quick_fit(drifting(days=(0, 1), n=3000))
    mf.tl.fates(adata, "side", terminal=["left", "right"])
    adata.obs["end"] = adata.obs["side"].where(adata.obs["day"] == 1)
    mf.tl.fates(adata, "end")
    mf.tl.transition_matrix(adata)
    matrix = adata.obsp["mioflow_transitions"][:3000]
    assert matrix.getnnz(axis=0)[3000:].min() > 0
    errors = matrix @ (adata.obs["end"] == "left") - adata.obsm["mioflow_fates"]["left"][:3000]
    assert abs(errors.mean()) < 0.002
    assert errors.abs().mean() < 0.03


def test_sparse_rows_keep_the_probabilities_on_average():
    rng = np.random.default_rng(0)
    logits = np.tile(rng.normal(size=500), (2000, 1)) + rng.normal(0, 0.01, (2000, 500))
    dense = softmax(logits, axis=1)
    thin = sparsify(dense.astype(np.float32), np.ones(len(dense)))
    assert thin.nnz < dense.size / 8
    np.testing.assert_allclose(thin.sum(axis=1), 1)
    weak = dense[0] < np.median(dense[0])
    assert thin.mean(axis=0)[weak].sum() == pytest.approx(dense[0, weak].sum(), rel=0.03)
