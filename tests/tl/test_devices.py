"""No GPU is needed here: "meta" stands in for a device that torch sees and cannot compute on."""

import numpy as np
import pytest
import torch

import mioflow_sc as mf
from helpers import QUICK, contents, drifting, moved, quick_fit


def test_the_default_is_the_cpu_even_if_torch_sees_a_gpu(monkeypatch):
    expected = moved(quick_fit(drifting()), 0, 3)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    np.testing.assert_array_equal(moved(quick_fit(drifting()), 0, 3), expected)


@pytest.mark.parametrize(
    ("device", "reason"), [("mps", "float64 and pdist"), ("cuda:99", ""), ("meta", "")]
)
def test_an_unusable_device_is_refused_with_the_reason(device, reason):
    adata = drifting()
    before = contents(adata)
    for verb in (quick_fit, mf.tl.gae, lambda adata, **o: mf.tl.validate(adata, "day", **o)):
        with pytest.raises(ValueError, match=rf"device='{device}' here \(.+{reason}.*device='cpu'"):
            verb(adata, device=device)
    assert contents(adata) == before


@pytest.mark.parametrize("options", [{}, {"solver": "dopri5"}, {"solver": "sde", "noise": 0.1}])
def test_the_users_default_device_type_and_mode_change_nothing(options):
    def run():
        dynamics = mf.Dynamics(hidden=(8,), augmented=1, **options)
        training = mf.Training(warm_start_steps=5, local_steps=1, global_steps=1, batch_size=16)
        adata = quick_fit(drifting(n=20), growth=True, dynamics=dynamics, training=training)
        mf.tl.velocity(adata)
        mf.tl.gae(adata, geometry=QUICK["geometry"], key_added="X_alone")
        return contents(adata), mf.tl.geodesic_distances(adata.X).tolist()

    expected = run()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"), torch.inference_mode():
            assert run() == expected
    finally:
        torch.set_default_dtype(torch.float32)
