import numpy as np
import pytest
import torch

from mioflow_sc._mioflow.training import density_loss, energy_loss, marginal_loss


def test_losses_of_a_shift():
    points = torch.tensor(np.random.default_rng(0).normal(size=(50, 2))).float()
    shift = torch.tensor([3.0, 4.0])
    assert marginal_loss(torch.cdist(points + shift, points), None) == pytest.approx(5, rel=1e-4)
    path = points + torch.linspace(0, 1, 5)[:, None, None] * shift
    assert energy_loss(path, torch.full((50, 1), 2.0)) == pytest.approx(12.5, rel=1e-4)
    assert density_loss(torch.tensor([[9, 0.5, 3]]), 2, 1) == 1
