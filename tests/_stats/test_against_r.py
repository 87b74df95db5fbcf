"""Each stage of the tests, against tables that edgeR, limma and clubSandwich wrote."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mioflow_sc._stats.contrasts import Contrasts
from mioflow_sc._stats.linear import LinearModel, moderate
from mioflow_sc._stats.pseudobulk import Pseudobulk, library_sizes, log_cpm

TABLES = Path(__file__).parent / "tables"
DESIGN = pd.read_csv(TABLES / "samples.csv")
COUNTS = pd.read_csv(TABLES / "counts.csv").to_numpy(float).T
GENES = pd.read_csv(TABLES / "genes.csv")


def logged():
    n_cells = DESIGN["n_cells"].to_numpy(float)
    means = COUNTS / n_cells[:, None]
    levels, overlaps = DESIGN["level"].to_numpy(), np.diag(1 / n_cells)
    counts = Pseudobulk(levels, np.arange(len(levels)), n_cells, overlaps, means, means**2)
    return log_cpm(counts, library_sizes(COUNTS, n_cells))


def test_library_sizes_and_logarithms_are_edgers():
    sizes = library_sizes(COUNTS, DESIGN["n_cells"].to_numpy())
    np.testing.assert_allclose(sizes, DESIGN["library_size"])
    np.testing.assert_allclose(logged().means.mean(axis=0), GENES["mean_log_cpm"])
    np.testing.assert_allclose(logged().means[-1], GENES["last_log_cpm"])


def test_variances_are_moderated_as_by_limma():
    model = LinearModel(logged())
    np.testing.assert_allclose(model.residual_variance, GENES["variance"])
    means = GENES["mean_log_cpm"].to_numpy()
    variances, dof = moderate(model.residual_variance, model.dof, means)
    np.testing.assert_allclose(variances, GENES["moderated"], 1e-6)
    np.testing.assert_allclose(dof, GENES["freedom"], 1e-6)
    without_trend = moderate(model.residual_variance, model.dof, None)[0]
    np.testing.assert_allclose(without_trend, GENES["without_trend"], 1e-6)


def test_independent_samples_get_limma_trends_pvalues():
    # Cells without any variance put no floor under that of the replicates, as limma has none.
    samples = replace(logged(), squares=logged().means ** 2)
    differences = np.c_[-np.eye(3), np.eye(3)]
    tests = Contrasts(samples, replicated=True)
    found = tests.over_time(differences, np.zeros(3, int), np.arange(3), lasting=True)
    np.testing.assert_allclose(found, GENES["pvalue"], 1e-5)


def test_replicates_that_recur_get_clubsandwichs_errors():
    donors, ages = DESIGN["donor"].to_numpy(), DESIGN[["age"]].to_numpy()
    model = LinearModel(replace(logged(), replicates=donors, covariates=ages))
    weights = np.array([[1, 0, -1, -1, 0, 1]]) @ model.weights
    variances, dof = model.cluster_robust(weights)
    np.testing.assert_allclose(weights[0] @ logged().means, GENES["estimate"], 1e-6)
    np.testing.assert_allclose(np.sqrt(variances), GENES["robust_error"], 1e-6)
    np.testing.assert_allclose(dof, GENES["robust_freedom"], 1e-6)
