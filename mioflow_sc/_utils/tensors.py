"""Threads, devices and random generators."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from .arrays import Array
from .threads import single_threaded_blas

CPU = torch.device("cpu")
"""Every new tensor names its device, as the user may have set another default."""


@contextmanager
def one_thread() -> Iterator[None]:
    """Compute on one thread, and restore the caller's setting afterwards.

    The matrices of a training step are so small that threads cost more than they gain, above all
    when torch's pool and NumPy's take turns. It also makes results independent of the setting.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with single_threaded_blas():
            yield
    finally:
        torch.set_num_threads(before)


def pick_device(name: str | torch.device | None) -> torch.device:
    """Return the named device if it can do what training needs, and by default the CPU.

    The networks are too small to gain from a GPU, and torch may see one that it cannot use.
    """
    if name is None:
        return CPU
    try:
        if torch.device(name).type == "mps":
            raise RuntimeError("training needs float64 and pdist, which it lacks")
        probe = torch.eye(2, dtype=torch.float64, device=name)
        torch.pdist(probe @ probe).item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(
            f"torch cannot use device={name!r} here ({reason}). Pass device='cpu', or leave it out."
        ) from error
    return probe.device


def tensor(values: Array, device: torch.device | None = None) -> torch.Tensor:
    """Copy an array to a float32 tensor."""
    return torch.from_numpy(np.array(values, dtype=np.float32, order="C")).to(device)


def array(values: torch.Tensor) -> Array:
    """Return a tensor's values as an array."""
    return values.detach().cpu().numpy()


def normal_like(values: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
    """Draw standard normal noise without touching torch's global generator."""
    noise = rng.standard_normal(tuple(values.shape), dtype=np.float32)
    return torch.from_numpy(noise).to(values.device)
