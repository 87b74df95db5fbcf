"""Data: simulations that work offline, and public time courses."""

from ._simulations import petal, simulated, tree
from ._studies import (
    aml,
    chu2016,
    dusp1,
    embryoid_body,
    embryoid_body_markers,
    embryoid_body_pcs,
    kouno2013,
    packer2019,
    semrau2017,
    termeg2025,
    worm_sampled,
)

__all__ = [
    "aml",
    "chu2016",
    "dusp1",
    "embryoid_body",
    "embryoid_body_markers",
    "embryoid_body_pcs",
    "kouno2013",
    "packer2019",
    "petal",
    "semrau2017",
    "simulated",
    "termeg2025",
    "tree",
    "worm_sampled",
]
