"""The model's doubt about which cells are bound for a fate, as draws of other chances.

An early cell's chance is learned from the later cells, which are a sample too. That error is the
same in all replicates, so their disagreement cannot show it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from ..arrays import Array
from ..descent.chain import Chain

_SHARPNESS = 0.3
"""The usual error of the chances' log odds, relative to their size."""
_TILT = 0.3
"""The usual error that all cells' log odds have in common."""


@dataclass(frozen=True)
class Membership:
    """One fate in one course. Lists hold an array over the states of each time."""

    chain: Chain
    undecided: Array
    """The mask of all cells whose chance is not settled by their label."""
    chances: list[Array]
    """The mean of each state's undecided cells."""
    noise: list[Array]
    """How far each state's mean would move if its cells' outcomes were drawn anew."""

    @classmethod
    def of(cls, chain: Chain, chances: list[Array], undecided: Array) -> Membership:
        """Summarise the chances of the cells, which are given up to the time of the outcome."""
        means, noise = [], []
        for census, own in zip(chain.censuses, chances, strict=False):
            free = 1.0 * undecided[census.cells]
            leads = own - census.sums(own).sum() / census.sizes.sum()
            means.append(census.sums(own * free) / census.sums(free).clip(1))
            spread = np.sqrt(census.sums(leads**2)) / census.sizes
            noise.append(np.copysign(spread, census.sums(leads)))
        return cls(chain, undecided, means, noise)

    def unlinked(self) -> Membership:
        """Return it with the noise that it would have if fates were dealt to cells at random."""
        noise = []
        for census, own in zip(self.chain.censuses, self.noise, strict=False):
            variance = np.square(own * census.sizes).sum() / census.sizes.sum()
            noise.append(np.sqrt(variance / census.sizes))
        return replace(self, noise=noise)

    def draws(self, count: int, *, biased: bool) -> list[Array]:
        """Return states × draws of errors in the chances of undecided cells, for each time.

        This is a wild bootstrap of the later cells, pulled back through the chain. It follows from
        the course alone, so the errors of its fates fit together. With `biased`, the model may also
        be too sure, or favour the fate. That cannot make a gene without any link look linked.
        """
        condition = self.chain.course.condition
        sharper, tilted = np.random.default_rng([condition, 0]).standard_normal((2, count))
        errors: list[Array] = []
        carried = np.zeros((len(self.chances[-1]), count))
        for k in range(len(self.chances) - 1, -1, -1):
            chances = self.chances[k][:, None].clip(1e-9, 1 - 1e-9)
            odds = _SHARPNESS * logit(chances) * sharper + _TILT * tilted
            bias = (biased and bool(errors)) * chances * (1 - chances) * odds
            errors.append(carried + bias)
            if k:
                signs = np.random.default_rng([condition, 1, k]).choice([-1, 1], carried.shape)
                arrival = self.open_shares(k) * carried + self.noise[k][:, None] * signs
                carried = self.chain.hops[k - 1].chances @ arrival
        return errors[::-1]

    def open_shares(self, k: int) -> Array:
        """Return the share of undecided cells in each state of time `k`, as a column."""
        census = self.chain.censuses[k]
        return census.means(1.0 * self.undecided[census.cells])[:, None]
