"""The model's uncertainty about which cells are bound for a fate, as draws of other probabilities.

An early cell's probability is learned from the later cells, which are a sample too. That error is
the same in all replicates, so their disagreement cannot show it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..descent.chain import Chain


@dataclass(frozen=True)
class Membership:
    """One fate in one course. Lists hold an array over the metacells of each time."""

    chain: Chain
    undecided: Array
    """The mask of all cells whose probability is not settled by their label."""
    probabilities: list[Array]
    """The mean of each metacell's undecided cells."""
    noise: list[Array]
    """How far each metacell's mean would move if its cells' outcomes were drawn anew."""

    @classmethod
    def of(cls, chain: Chain, probabilities: list[Array], undecided: Array) -> Membership:
        """Summarise the cells' probabilities, which are given up to the time of the outcome."""
        means, noise = [], []
        for sample, own in zip(chain.metacells, probabilities, strict=False):
            free = 1.0 * undecided[sample.cells]
            leads = own - sample.sums(own).sum() / sample.sizes.sum()
            means.append(sample.sums(own * free) / sample.sums(free).clip(1))
            spread = np.sqrt(sample.sums(leads**2)) / sample.sizes
            noise.append(np.copysign(spread, sample.sums(leads)))
        return cls(chain, undecided, means, noise)

    def unlinked(self) -> Membership:
        """Return it with the noise that it would have if fates were dealt to cells at random."""
        noise = []
        for sample, own in zip(self.chain.metacells, self.noise, strict=False):
            variance = np.square(own * sample.sizes).sum() / sample.sizes.sum()
            noise.append(np.sqrt(variance / sample.sizes))
        return replace(self, noise=noise)

    def draws(self, count: int) -> list[Array]:
        """Return metacells × draws of errors in the undecided cells' probabilities, for each time.

        This is a wild bootstrap of the later cells, pulled back through the chain. It follows from
        the course alone, so the errors of its fates fit together.
        """
        condition = self.chain.course.condition
        errors: list[Array] = []
        carried = np.zeros((len(self.probabilities[-1]), count))
        for k in range(len(self.probabilities) - 1, -1, -1):
            errors.append(carried)
            if k:
                signs = np.random.default_rng([condition, 1, k]).choice([-1, 1], carried.shape)
                arrival = self.open_shares(k) * carried + self.noise[k][:, None] * signs
                carried = self.chain.kernels[k - 1].links @ arrival
        return errors[::-1]

    def open_shares(self, k: int) -> Array:
        """Return the share of undecided cells in each metacell of time `k`, as a column."""
        sample = self.chain.metacells[k]
        return sample.means(1.0 * self.undecided[sample.cells])[:, None]
