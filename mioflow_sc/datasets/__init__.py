"""Data: simulations that work offline, and public time courses."""

from ._small import (
    chu2016,
    dusp1,
    embryoid_body_pcs,
    packer2019,
    semrau2017,
    termeg2025,
    worm_sampled,
)
from ._studies import aml, embryoid_body
from ._synthetic import petal, simulated
from ._tree import tree

__all__ = [
    "aml",
    "chu2016",
    "dusp1",
    "embryoid_body",
    "embryoid_body_pcs",
    "packer2019",
    "petal",
    "semrau2017",
    "simulated",
    "termeg2025",
    "tree",
    "worm_sampled",
]
