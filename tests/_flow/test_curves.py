"""Paths meet cells, and follow the flow between them."""

import numpy as np
import pytest

import mioflow_sc as mf
from helpers import at, drifting, quick_fit
from mioflow_sc._flow import curves


def rows_of(points):
    return {point.tobytes() for point in points}


def test_a_path_meets_a_cell_of_each_time_and_has_its_genes(drift):
    table = mf.get.trajectories(drift)
    genes = mf.get.trajectories(drift, genes=["noise"])["noise"]
    known = dict(zip(map(bytes, drift.obsm["X_pca"]), drift.to_df()["noise"], strict=True))
    for day in (0, 1, 3):
        points = np.ascontiguousarray(table[table["time"] == day].filter(like="pca"))
        assert rows_of(points) <= rows_of(at(drift, day))
        expected = [known[bytes(point)] for point in points]
        np.testing.assert_allclose(genes[table["time"] == day], expected, atol=1e-5)


@pytest.mark.parametrize(("steps", "share"), [(curves._SOLVER_STEPS, 1 / 4), (32, 1 / 50)])
def test_paths_have_no_corner_but_the_solvers_error(drift, monkeypatch, steps, share):
    monkeypatch.setattr(curves, "_SOLVER_STEPS", steps)
    # On a coarser grid, a sharp bend between the samples looks like a corner.
    mf.tl.trajectories(drift, n_cells=30, n_times=3201)
    times, paths = (drift.uns["mioflow"][name] for name in ("times", "trajectories"))

    def turns(columns):
        velocity = np.diff(paths[:, columns], axis=1) / np.diff(times[columns])[:, None]
        return np.abs(np.diff(velocity, axis=1)).mean(axis=(0, 2))

    (straight_lines,) = turns(np.isin(times, [0, 1, 3]))
    assert turns(slice(None)).max() < share * straight_lines


@pytest.mark.parametrize(
    "options",
    [
        {"dynamics": mf.paper_settings("aml")["dynamics"]},
        {"training": mf.Training(warm_start_steps=0, local_steps=5, global_steps=0)},
    ],
)
def test_the_papers_settings_give_plain_paths(options):
    adata = quick_fit(drifting(), **options)
    last = mf.get.trajectories(adata).query("time == 3")
    predicted = mf.tl.predict(adata, 3)[last["cell"]].obsm["X_pca"]
    np.testing.assert_allclose(last.filter(like="pca"), predicted, atol=1e-3)
    mean = mf.get.gene_trends(adata, "up")["mean"].iloc[-1]
    assert mean == pytest.approx(1 + 2 * predicted[:, 0].mean(), abs=0.01)


def test_a_plain_flow_that_misses_the_cells_is_doubted():
    training = mf.Training(warm_start_steps=0, local_steps=1, global_steps=0)
    assert not mf.get.gene_fit(quick_fit(drifting(), training=training), "up")["reliable"].item()


def test_paths_of_a_lineage_end_in_it(branching):
    table = mf.get.trajectories(branching, groupby="cell_type", n_paths=20)
    assert table.groupby("group")["trajectory"].nunique().to_dict() == {"A": 20, "B": 20}
    types = dict(zip(map(bytes, branching.obsm["X_pca"]), branching.obs["cell_type"], strict=True))
    met = table[table["time"].isin(branching.obs["day"])]
    passed = met.assign(
        type=[types[bytes(p)] for p in np.ascontiguousarray(met.filter(like="pca"))]
    )
    assert (passed.query("type != 'progenitor'").eval("type == group")).all()
    assert (passed.query("time == 7")["type"] != "progenitor").all()
