"""The linear model against textbook tests, and against its own promises."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import conditions
from mioflow_sc._core.evidence.contrasts import Contrasts, skewed
from mioflow_sc._core.evidence.linear import LinearModel, Scatter
from mioflow_sc._core.evidence.moderation import moderate
from mioflow_sc._core.evidence.samples import Samples


def samples(levels, replicates, means, n_cells=100, variance=1e-3):
    size = len(levels)
    own = (np.full(size, float(n_cells)), np.eye(size) / n_cells, means, means**2 + variance)
    return Samples(np.asarray(levels), np.asarray(replicates), *own)


@pytest.mark.parametrize(
    ("replicates", "test"), [([0, 1, 2, 3] * 2, stats.ttest_rel), (range(8), stats.ttest_ind)]
)
def test_two_groups_give_students_tests(replicates, test):
    means = np.random.default_rng(0).normal(size=(8, 5))
    model = LinearModel.plain(samples(np.repeat([0, 1], 4), list(replicates), means))
    weights, expected = model.weights[0] - model.weights[1], test(means[:4], means[4:])
    scatter = model.scatter(weights)
    np.testing.assert_allclose(weights @ means / np.sqrt(scatter.variance), expected.statistic)
    assert scatter.freedom == pytest.approx(expected.df[0])


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3)), min_size=4, unique=True))
def test_the_variance_is_unbiased_whichever_samples_are_missing(present):
    levels, replicates = np.transpose(present)
    levels = np.unique(levels, return_inverse=True)[1]
    # With these as features, a sum over features is an expectation under the covariance.
    covariance = np.eye(len(levels)) + 2 * (replicates[:, None] == replicates)
    model = LinearModel(samples(levels, replicates, np.linalg.cholesky(covariance)), covariance)
    weights = np.arange(1, levels.max() + 2) @ model.weights
    scatter = model.scatter(weights)
    assert scatter.variance.sum() == pytest.approx(weights @ covariance @ weights)
    assert 1 - 1e-9 <= scatter.freedom <= model.freedom + 1e-9


@pytest.mark.parametrize(("prior", "least", "most"), [(4, 5, 7), (1000, 25, 60)])
def test_genes_share_as_much_as_their_variances_are_alike(prior, least, most):
    rng = np.random.default_rng(0)
    true = prior / rng.chisquare(prior, 4000)
    seen = true * rng.chisquare(2, 4000) / 2
    variances, freedom = moderate(Scatter(seen, 2, None), np.full(4000, 0.1), rng.random(4000))
    assert least < freedom < most
    pvalues = 2 * stats.t.sf(np.abs(rng.normal(0, true**0.5)) / variances**0.5, freedom)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize("n_replicates", [2, 3, 6])
@pytest.mark.parametrize("design", ["paired", "unpaired", "new"])
def test_replicates_with_courses_of_their_own_are_no_difference(design, n_replicates):
    rng = np.random.default_rng(0)
    arm, time, number = np.indices((2, 4, n_replicates)).reshape(3, -1)
    replicate = {"paired": number, "unpaired": 2 * number + arm, "new": np.arange(len(arm))}[design]

    def effect(codes):
        return rng.normal(0, rng.lognormal(0, 0.5, 3000), (codes.max() + 1, 3000))[codes]

    means = effect(replicate) + effect(2 * replicate + arm) * time[:, None] / 3
    means += effect(np.arange(len(arm))) / 2 + time[:, None]
    arms, times = np.divmod(np.arange(8), 4)
    own = samples(4 * arm + time, replicate, means)
    pvalues = Contrasts(own, times, arms, times, replicated=True).of_course(arms)
    assert 0.02 < np.mean(pvalues < 0.05) < 0.07
    assert np.mean(pvalues < 0.001) < 0.004


@pytest.mark.parametrize(("count", "expected"), [(1, 0.05), (6, 1.0), (160, 100)])
def test_the_score_of_a_count_is_near_its_exact_tail(count, expected):
    score = skewed(np.array(count - expected), np.array(expected), np.array(count))
    tails = stats.poisson.sf([count, count - 1], expected)
    assert tails[0] < stats.norm.sf(score) < tails[1]


def test_a_covariate_gives_the_estimate_of_ordinary_regression():
    rng, arm = np.random.default_rng(0), np.repeat([0, 1], 5)
    batch, means = arm + rng.normal(size=10), rng.normal(size=(10, 3))
    model = LinearModel.plain(replace(samples(arm, range(10), means), covariates=batch[:, None]))
    expected = np.linalg.lstsq(np.c_[np.ones(10), arm, batch], means)[0][1]
    np.testing.assert_allclose((model.weights[1] - model.weights[0]) @ means, expected)
    assert model.freedom == 7


def test_many_times_lend_freedom_to_a_pulse_and_none_to_a_lasting_difference():
    arm, time, number = np.indices((2, 10, 2)).reshape(3, -1)
    kernels = [np.eye(40), 1.0 * ((2 * number + arm)[:, None] == 2 * number + arm)]
    covariance = kernels[0] + 4 * kernels[1]
    own = samples(10 * arm + time, 2 * number + arm, np.linalg.cholesky(covariance))
    model, signs = LinearModel(own, covariance, kernels), np.repeat([-1, 1], 10)
    for shape, freedom in [(np.ones(10), 2), (np.eye(10)[3] - 0.1, 18)]:
        weights = (signs * np.tile(shape, 2)) @ model.weights
        pooled = model.pooled(weights)
        assert pooled.variance.sum() == pytest.approx(weights @ covariance @ weights)
        assert pooled.freedom == pytest.approx(freedom, rel=1e-3)


def test_one_gene_in_two_runs_is_enough_for_a_longer_pulse():
    found = pd.DataFrame(conditions.pulse(("paired", 2), range(8))).mean()
    assert found["found, twice as long"] >= 0.85
    assert found["called, same pulse"] <= 0.125
