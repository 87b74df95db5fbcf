"""Matrices on disk and in dask."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mioflow_sc as mf
from helpers import QUICK, counts, drifting, picture, quick_fit, trend
from mioflow_sc._anndata import tiles


@pytest.fixture(scope="module")
def reference():
    return quick_fit(counts())


def unfitted(reference, storage):
    return ad.AnnData(
        storage(reference.X),
        obs=reference.obs[["day"]],
        var=reference.var,
        obsm={"X_pca": reference.obsm["X_pca"]},
    )


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_a_backed_file_is_read_tile_by_tile(reference, storage, tmp_path, monkeypatch):
    unfitted(reference, storage).write_h5ad(tmp_path / "cells.h5ad")
    sizes = []
    run = tiles._run

    def recorded(function, tile, *arguments):
        sizes.append(np.prod(tile.shape))
        return run(function, tile, *arguments)

    monkeypatch.setattr(tiles, "TILE_ENTRIES", 1000)
    monkeypatch.setattr(tiles, "_run", recorded)
    adata = quick_fit(ad.read_h5ad(tmp_path / "cells.h5ad", backed="r"))
    fitted = trend(adata, "g3")
    assert adata.isbacked
    assert max(sizes) <= 1000
    np.testing.assert_allclose(fitted, trend(reference, "g3"), atol=1e-4)


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
        "threads_per_worker": 1,
    }
    with (
        LocalCluster(n_workers=2, processes=False, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def workers_of(client, name):
    """Return who ran the tasks with this name."""
    logs = client.run(lambda dask_worker: [str(entry[0]) for entry in dask_worker.state.log])
    return {worker for worker, keys in logs.items() if any(key.startswith(name) for key in keys)}


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
def test_zarr_through_dask_is_reduced_on_the_workers(reference, storage, tmp_path, client):
    import zarr

    source = unfitted(reference, storage)
    source.write_zarr(tmp_path / "cells.zarr")
    stored = zarr.open(tmp_path / "cells.zarr", mode="r")["X"]
    lazy = ad.experimental.read_elem_lazy(stored, chunks=(50, source.n_vars))
    adata = quick_fit(ad.AnnData(lazy, obs=source.obs, var=source.var, obsm=dict(source.obsm)))
    np.testing.assert_allclose(trend(adata, "g3"), trend(reference, "g3"), atol=1e-4)
    pd.testing.assert_frame_equal(mf.get.heatmap(adata), mf.get.heatmap(reference), atol=1e-3)
    assert tiles.is_dask(adata.X)
    assert workers_of(client, "_run")


def test_both_workers_pass_over_the_genes_and_the_representation(tmp_path, client):
    import dask.array as da
    import zarr

    held = mf.datasets.tree(n_cells=1600, n_types=2, n_times=4, n_genes=8)
    lazy = held.copy()
    held.obsm["X_pca"] = held.X.copy()
    zarr.save_array(tmp_path / "cells.zarr", held.X)
    lazy.X = lazy.obsm["X_pca"] = da.from_array(zarr.open(tmp_path / "cells.zarr"), chunks=(100, 8))
    for verb in (
        lambda adata: quick_fit(adata).obs,
        lambda adata: mf.tl.fates(adata, "cell_type") or adata.obsm["mioflow_fates"],
        lambda adata: mf.get.gene_trends(adata, adata.var_names, groupby="cell_type"),
        lambda adata: mf.tl.compare(adata, "cell_type", "type_1", "type_2").sort_index(),
    ):
        client.run(lambda dask_worker: dask_worker.state.log.clear())
        pd.testing.assert_frame_equal(verb(lazy), verb(held), atol=1e-4)
        assert len(workers_of(client, "_run")) == 2
    assert tiles.is_dask(lazy.obsm["X_pca"])


def test_long_steps_log_their_progress_where_no_bar_is_seen(monkeypatch, log):
    monkeypatch.setattr("mioflow_sc._utils.messages.QUIET_SECONDS", 0)
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 500)
    adata = quick_fit(counts(seed=5))
    shown = log()
    assert all(f"{step}: 1 of" in shown for step in ("coupling times", "fitting", "linking times"))
    mf.tl.dynamic_genes(adata)
    assert "reading cells: 1 of" in log()


def test_validate_spreads_its_refits_over_the_workers(client):
    adata = drifting(days=range(5), n=30)
    spread = mf.tl.validate(adata, "day", **QUICK)
    assert workers_of(client, "_run")
    pd.testing.assert_frame_equal(spread, mf.tl.validate(adata, "day", n_jobs=1, **QUICK))


def test_a_worker_without_the_device_trains_on_its_cpu(client):
    adata = drifting(n=30)
    with pytest.warns(UserWarning, match="A worker trained on its CPU.*cuda:99"):
        spread = mf.tl.validate(adata, "day", device="cuda:99", **QUICK)
    pd.testing.assert_frame_equal(spread, mf.tl.validate(adata, "day", n_jobs=1, **QUICK))


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("use_raw", [False, True])
@pytest.mark.filterwarnings("ignore:.*fitted cells are gone")
def test_a_view_of_a_backed_file_is_read_in_pieces(
    reference, storage, use_raw, tmp_path, monkeypatch
):
    adata = reference.copy()
    adata.X = storage(adata.X)
    adata.raw = adata.copy()
    adata.write_h5ad(tmp_path / "cells.h5ad")
    subset = np.random.default_rng(0).permutation(adata.n_obs)[:150], slice(2, None)
    view = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")[subset]
    sizes = []
    stored = type(view._adata_ref.X)
    read = stored.__getitem__

    def recorded(self, place):
        values = read(self, place)
        sizes.append(np.prod(values.shape) * (values.ndim == 2))
        return values

    monkeypatch.setattr(tiles, "TILE_ENTRIES", 1000)
    monkeypatch.setattr(stored, "__getitem__", recorded)
    from_disk = trend(view, "g3", use_raw=use_raw)
    assert 0 < max(sizes) <= 1000
    np.testing.assert_allclose(from_disk, trend(adata[subset], "g3", use_raw=use_raw), atol=1e-4)


def test_a_lazy_file_answers_every_verb(everything, tmp_path, monkeypatch):
    import dask

    monkeypatch.setitem(dask.config.config, "scheduler", "synchronous")
    everything.raw = everything.copy()
    everything.uns["side_colors"] = ["red", "blue"]
    everything.write_zarr(tmp_path / "cells.zarr")
    lazy = ad.experimental.read_lazy(tmp_path / "cells.zarr")
    for verb in (
        lambda adata: mf.get.gene_trends(adata, "UP", groupby="side"),
        lambda adata: mf.get.trajectories(adata),
        lambda adata: mf.get.group_flows(adata, "side"),
        lambda adata: mf.tl.drivers(adata, "left"),
        lambda adata: mf.tl.perturb(adata, {"up": 1}, cells={"side": "left"}),
        lambda adata: mf.tl.predict(adata, 2, genes="up").to_df().rename_axis(None),
        mf.tl.validate,
    ):
        pd.testing.assert_frame_equal(
            verb(lazy), verb(everything), check_index_type=False, check_dtype=False
        )
    for name in ("fates", "growth", "losses", "stream", "trace", "trajectories", "validation"):
        plot = getattr(mf.pl, name)
        np.testing.assert_array_equal(picture(plot, lazy), picture(plot, everything))
    for adata in (lazy, everything):
        mf.tl.fates(quick_fit(adata, rng=1), "side")
    assert "mioflow_growth" not in lazy.obs
    np.testing.assert_array_equal(mf.tl.drivers(lazy, "left"), mf.tl.drivers(everything, "left"))
