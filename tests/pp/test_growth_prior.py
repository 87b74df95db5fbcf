import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mioflow_sc as mf
from helpers import log_normalised, quick_fit, real

CYCLE = ["MKI67", "TOP2A", "PCNA", "CDK1", "MCM2", "TYMS", "BIRC5", "JPT1"]
DEATH = ["BAX", "CASP3", "BBC3"]


def culture():
    rng = np.random.default_rng(0)
    state = np.tile(["dividing", "resting", "dying"], 60)
    means = np.ones((180, 1)) * rng.uniform(1, 6, 211)
    means[state == "dividing", :8] *= 4
    means[state == "dying", 8:11] *= 4
    return ad.AnnData(
        rng.poisson(means * rng.uniform(0.5, 2, (180, 1))).astype(np.float32),
        obs=pd.DataFrame({"state": state, "day": np.repeat([0, 1], 90)}).rename(index=str),
        var=pd.DataFrame(index=[*CYCLE, *DEATH, *(f"g{i}" for i in range(200))]),
    )


def prior(adata, **options):
    mf.pp.growth_prior(adata, **options)
    return adata.obs["growth_prior"]


def test_dividing_cells_grow_and_dying_ones_shrink():
    adata = culture()
    rates = prior(adata, death=DEATH).groupby(adata.obs["state"]).mean()
    np.testing.assert_allclose(rates[["dividing", "resting", "dying"]], [0.7, 0, -0.7], atol=0.12)
    np.testing.assert_allclose(24 * prior(adata, rate=0.7 / 24), prior(adata))
    assert (prior(adata, proliferation=[], death=DEATH) <= 0).all()
    assert quick_fit(adata, growth="growth_prior").obs["mioflow_growth"].notna().all()


def test_species_storage_and_normalising_do_not_matter(tmp_path):
    expected = prior(culture())
    logged = culture()
    logged.X = sparse.csr_matrix(log_normalised(logged.X))
    mouse = culture()
    mouse.var_names = mouse.var_names.str.capitalize()
    named = culture()
    named.var = pd.DataFrame({"symbol": named.var_names}).rename(index="ENSG{}".format)
    culture().write_h5ad(tmp_path / "counts.h5ad")
    for adata in (logged, mouse, named, ad.read_h5ad(tmp_path / "counts.h5ad", backed="r")):
        np.testing.assert_allclose(prior(adata), expected, atol=1e-4)


def test_missing_genes_are_named():
    adata = culture()
    with pytest.raises(KeyError, match="none of the genes of death=: 'ced-3'"):
        prior(adata, death="ced-3")
    with pytest.raises(KeyError, match="has 0 of the cell-cycle genes"):
        prior(adata[:, 8:].copy())
    assert "growth_prior" not in adata.obs
    with pytest.warns(UserWarning, match="lacks 'ced-3' of death="):
        prior(adata, death=[*DEATH, "ced-3"])


def test_the_worms_neuroblasts_outgrow_its_neurons():
    worm = real("packer2019")
    rates = prior(
        worm, proliferation=["pcn-1", "cdk-1", "cyb-1", "cyb-3", "mcm-2", "mcm-7", "plk-1"]
    )
    means = rates.groupby(worm.obs["cell.type"], observed=True).mean()
    assert means["Neuroblast_ASG_AWA"] > 2 * means["ASG"]
