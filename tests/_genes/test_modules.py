import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from mioflow_sc._genes.modules import curve_shapes, find_modules


@given(st.integers(1, 7), st.integers(0, 1000))
def test_any_number_of_distinct_shapes_is_found_whatever_the_scales(count, seed):
    rng = np.random.default_rng(seed)
    truth = np.arange(count).repeat(rng.integers(8, 30, count))
    curves = rng.normal(size=(count, 30))[truth] + rng.normal(0, 0.2, (len(truth), 30))
    curves = curves * rng.lognormal(0, 2, (len(truth), 1)) + rng.normal(0, 9, (len(truth), 1))
    labels, correlations = find_modules(curve_shapes(curves, np.ones(30)), None)
    assert adjusted_rand_score(truth, labels) == 1
    assert correlations.min() > 0.85
