import anndata as ad
import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def small():
    """Twelve cells of two days, with counts of six genes."""
    obs = pd.DataFrame({"day": np.repeat([0, 2], 6)}).rename(index="c{}".format)
    var = pd.DataFrame(index=[f"g{i}" for i in range(6)])
    return ad.AnnData(1 + np.random.default_rng(0).poisson(9, (12, 6)).astype("f4"), obs, var)


@pytest.fixture
def sheet(tmp_path):
    """Return a function that writes samples as h5ad files, and lists them with some columns."""

    def sheet(*samples, **columns):
        for i, sample in enumerate(samples):
            with ad.settings.override(allow_write_nullable_strings=True):
                sample.copy().write_h5ad(tmp_path / f"{i}.h5ad")
        paths = [f"{i}.h5ad" for i in range(len(samples))]
        pd.DataFrame({"path": paths} | columns).to_csv(tmp_path / "samples.csv", index=False)
        return tmp_path / "samples.csv"

    return sheet
