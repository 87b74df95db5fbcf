"""The options of the autoencoder, the vector field and the optimiser."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, get_args

Activation = Literal["silu", "relu", "leaky_relu", "celu", "tanh"]
KernelName = Literal["alpha_decay", "gaussian"]
SpaceName = Literal["data", "latent"]
Solver = Literal["rk4", "midpoint", "euler", "dopri5", "sde"]


class _Checked:
    """Checks that also turn NumPy scalars and lists into plain values, fit for storing."""

    def _settle(self, name: str, valid: bool, allowed: str, convert: Any) -> None:
        value = getattr(self, name)
        if not valid:
            raise ValueError(f"{type(self).__name__}.{name} must be {allowed}, not {value!r}.")
        object.__setattr__(self, name, convert(value))

    def _choice(self, name: str, choices: tuple[Any, ...]) -> None:
        allowed = "one of " + ", ".join(map(repr, choices))
        self._settle(name, getattr(self, name) in choices, allowed, type(choices[0]))

    def _whole(self, name: str, least: int) -> None:
        valid = _is_whole(getattr(self, name), least)
        self._settle(name, valid, f"a whole number of at least {least}", int)

    def _number(self, name: str, *, zero: bool = False, most: float = math.inf) -> None:
        value = getattr(self, name)
        valid = (
            isinstance(value, Real)
            and math.isfinite(value)
            and 0 <= float(value) <= most
            and (zero or value != 0)
        )
        allowed = "a number of at least 0" if zero else "a number above 0"
        if most < math.inf:
            allowed += f" and at most {most}"
        self._settle(name, valid, allowed, float)

    def _layers(self, name: str) -> None:
        sizes = getattr(self, name)
        valid = isinstance(sizes, tuple | list) and bool(sizes) and all(map(_is_whole, sizes))
        allowed = "one or more layer widths, such as (64, 64)"
        self._settle(name, valid, allowed, lambda sizes: tuple(map(int, sizes)))


def _is_whole(value: Any, least: int = 1) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


@dataclass(frozen=True, kw_only=True)
class Geometry(_Checked):
    """Options of the diffusion geodesic and of the autoencoder that learns it.

    Parameters
    ----------
    kernel
        `"alpha_decay"` adapts its width to each cell. `"gaussian"` is exp(−d²/`epsilon`).
    epsilon
        Width of the Gaussian kernel, in squared units of the representation. By default the
        median squared distance to the `knn`-th neighbour.
    knn
        The neighbour whose distance sets the kernel's width.
    decay
        Exponent of the alpha-decay kernel.
    max_scale
        The paper's K: random walks of up to 2**K steps are compared. Cells farther apart than
        such a walk reaches all seem equally far.
    alpha
        Weight of short against long walks, in (0, 0.5]. The geodesic follows the manifold's
        distance to the power 2 `alpha`.
    noise
        Length of the noise on the encoder's input, relative to the standard deviation of a
        coordinate. The paper's ξ is this over the root of the number of dimensions.
    space
        `"data"` runs the flow in the representation and measures transport with the encoder.
        `"latent"` runs it in the embedding and leads back through the decoder.
    weight
        With `space="data"`, the embedding's share of the squared transport distance; the rest
        is straight distance. The paper has 1.
    n_latent
        Dimensions of the embedding.
    hidden
        Widths of the encoder's hidden layers. The decoder mirrors them.
    activation
        `"silu"`, `"relu"`, `"leaky_relu"`, `"celu"` or `"tanh"`.
    steps
        Optimiser steps.
    batch_size
        Cells in each sample whose geodesic is computed.
    learning_rate
        Peak learning rate.
    """

    kernel: KernelName = "alpha_decay"
    epsilon: float | None = None
    knn: int = 15
    decay: float = 40.0
    max_scale: int = 10
    alpha: float = 0.49
    noise: float = 0.1
    space: SpaceName = "data"
    weight: float = 0.25
    n_latent: int = 8
    hidden: tuple[int, ...] = (64, 64)
    activation: Activation = "relu"
    steps: int = 75
    batch_size: int = 200
    learning_rate: float = 1.5e-2

    def __post_init__(self) -> None:
        self._choice("kernel", get_args(KernelName))
        self._choice("space", get_args(SpaceName))
        self._choice("activation", get_args(Activation))
        for name, least in dict(knn=1, max_scale=0, n_latent=1, steps=1, batch_size=4).items():
            self._whole(name, least)
        self._number("decay")
        self._number("alpha", most=0.5)
        self._number("noise", zero=True)
        self._number("weight", zero=True, most=1)
        self._number("learning_rate")
        self._layers("hidden")
        if self.epsilon is not None:
            self._number("epsilon")
            if self.kernel != "gaussian":
                raise ValueError(
                    "Geometry.epsilon is the width of kernel='gaussian'. Choose that kernel, or "
                    "leave epsilon out and set knn for kernel='alpha_decay'."
                )


@dataclass(frozen=True, kw_only=True)
class Dynamics(_Checked):
    """Options of the vector field and of its solver.

    Parameters
    ----------
    hidden
        Widths of the hidden layers. The default grows with the data: see `Training.auto_scale`.
    activation
        `"silu"`, `"relu"`, `"leaky_relu"`, `"celu"` or `"tanh"`.
    augmented
        Extra dimensions of the state, zero where a path starts. They let paths cross, and a path
        then depends on where it was started.
    time_features
        Give the field a learned shift and stretch for each stage of the time course, beside the
        time itself. The paper has none.
    layer_norm
        Normalise the last hidden layer, which keeps a path that strays from the cells from running
        away. The paper does not.
    solver
        `"rk4"`, `"midpoint"`, `"euler"` or the adaptive `"dopri5"`. `"sde"` is the neural SDE,
        with its diffusion fixed at `noise`.
    solver_steps
        Solver steps per interval in training. Prediction takes at least eight.
    noise
        Standard deviation that diffusion adds over a mean interval, relative to that of a
        coordinate. With an ODE solver it is the start of a scale learned for each interval.
        Paths are then random forwards; backwards they follow the drift alone.
    anchored
        Let the stored trajectories meet observed cells at the sampled times. If false they are
        the solver's plain paths, as in the paper. By default true, unless
        `Training.as_in_paper`.
    """

    hidden: tuple[int, ...] = (64, 64, 64)
    activation: Activation = "silu"
    augmented: int = 0
    time_features: bool = True
    layer_norm: bool = True
    solver: Solver = "rk4"
    solver_steps: int = 2
    noise: float = 0.0
    anchored: bool | None = None

    def __post_init__(self) -> None:
        self._layers("hidden")
        self._choice("activation", get_args(Activation))
        self._choice("solver", get_args(Solver))
        self._choice("time_features", (True, False))
        self._choice("layer_norm", (True, False))
        if self.anchored is not None:
            self._choice("anchored", (True, False))
        self._whole("augmented", 0)
        self._whole("solver_steps", 1)
        self._number("noise", zero=True)
        if self.solver == "sde" and not self.noise:
            raise ValueError("Dynamics(solver='sde') needs a noise above 0, such as noise=0.1.")
        if self.solver == "dopri5" and self.noise:
            raise ValueError(
                "Dynamics.noise needs fixed steps: use solver='rk4', 'midpoint', 'euler' or 'sde', "
                "or noise=0 with 'dopri5'."
            )


@dataclass(frozen=True, kw_only=True)
class Training(_Checked):
    """Options of the flow's training: a warm start, then local steps, then global steps.

    The local and global steps are the paper's, and the warm start is ours. Without it, training
    follows the paper: see :attr:`as_in_paper`. For the paper's networks and losses too, use
    :func:`~mioflow_sc.paper_settings`.

    Parameters
    ----------
    warm_start_steps
        Steps of regression on smooth paths through coupled cells. The default grows with the data.
        0 starts from random weights, and trains as in the paper.
    local_steps
        Steps of the transport loss that move each time point to the next.
    global_steps
        Steps of the transport loss that move the first time point through all others.
    batch_size
        Cells per time point in a local or global step.
    warm_start_rate
        Peak learning rate of the warm start.
    learning_rate
        Learning rate of the local and global steps.
    spread_weight
        Weight of the energy distance beside the transport loss, which by itself shrinks the
        predicted cloud. The paper has 0.
    energy_weight
        The paper's λe, on the kinetic energy of paths.
    density_weight
        The paper's λd, on the distance from predicted cells to their nearest observed ones.
    density_knn
        Neighbours in the density loss.
    density_margin
        The paper's h: distance that the density loss forgives.
    growth_penalty
        With growth, how strongly rates are drawn towards the prior, or towards 0. Lower values
        explain more by growth.
    auto_scale
        With many cells or branches, enlarge the warm start's transport plans, and adapt
        `warm_start_steps` and `Dynamics.hidden` if they are at their defaults.
    """

    warm_start_steps: int = 150
    local_steps: int = 6
    global_steps: int = 2
    batch_size: int = 128
    warm_start_rate: float = 2e-2
    learning_rate: float = 3e-4
    spread_weight: float = 1.0
    energy_weight: float = 0.0
    density_weight: float = 0.0
    density_knn: int = 5
    density_margin: float = 0.01
    growth_penalty: float = 0.3
    auto_scale: bool = True

    @property
    def as_in_paper(self) -> bool:
        """Whether this is the paper's training, which has no warm start.

        Five things that go with the warm start are then left out too:

        1. The learning rate of the local and global steps is constant, and not annealed.
        2. The transport loss matches the sampled shares of all cell types, even across gaps.
        3. Nothing grows with the data, whatever `auto_scale` says.
        4. Trajectories are the solver's plain paths, unless `Dynamics.anchored` is true.
        5. Past the sampled times the flow runs on, and does not slow down.
        """
        return self.warm_start_steps == 0

    def __post_init__(self) -> None:
        for name in ("warm_start_steps", "local_steps", "global_steps"):
            self._whole(name, 0)
        self._choice("auto_scale", (True, False))
        self._whole("batch_size", 2)
        self._whole("density_knn", 1)
        for name in ("warm_start_rate", "learning_rate", "growth_penalty"):
            self._number(name)
        for name in ("spread_weight", "energy_weight", "density_weight", "density_margin"):
            self._number(name, zero=True)
        if self.local_steps + self.global_steps:
            return
        if not self.warm_start_steps:
            raise ValueError(
                "Training has no steps. Set warm_start_steps, local_steps or global_steps above 0."
            )
        if self.energy_weight or self.density_weight:
            raise ValueError(
                "Training.energy_weight and density_weight act in the local and global steps. "
                "Set local_steps or global_steps above 0, or these weights to 0."
            )
