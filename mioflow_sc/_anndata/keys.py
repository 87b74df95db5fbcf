"""The names of all slots that the package writes."""

from __future__ import annotations

import re
import zlib
from dataclasses import dataclass
from typing import Literal

DEFAULT = "mioflow"
PCA = "X_pca"
LOADINGS = {PCA: "PCs", "pca": "pca"}
"""The entry of `varm` for the components of scanpy 1, and for those of scanpy 2."""
GAE = "X_gae"
PHATE = "X_phate"
UNLABELLED = "unlabelled"
UNDECIDED = "undecided"
DECIDED = 0.8
"""Without labels, a cell is undecided until one of its fates has this probability."""
SUPPORTED = 0.9
"""An edge of the lineage graph with less support is doubtful."""
ORIGINAL_NAME = "original_name"
"""In the `var` of a working copy: the names that its genes had."""
SAMPLE_SHEET = "sample_sheet"
"""In `uns`: the samples that `read` joined, and the cells that it dropped."""
COUNTS = "counts"
LOG = "log1p"
"""In `uns`: what scanpy notes when it takes logarithms."""
SQUARE_ROOT = "recipe_moon19"
"""In `uns`: says that `X` holds square roots, which can be as large as unlogged values."""
_RESERVED = re.compile(r"\.\.?|_index|\.z(array|attrs|group|metadata)|zarr\.json")
_LONGEST = 240
"""Bytes. zarr makes a folder of each column, and file systems limit its name."""

Along = Literal["time", "cell_time"]
"""What a trend runs along: the sampled times, or the cells' own."""
Slot = tuple[str, str]
"""An attribute of AnnData and a key in it."""


@dataclass(frozen=True)
class Keys:
    """The slots of the fit that is stored in `uns[key]`."""

    key: str = DEFAULT

    @property
    def fit(self) -> Slot:
        return "uns", self.key

    @property
    def time(self) -> Slot:
        return "obs", f"{self.key}_time"

    @property
    def cell_time(self) -> Slot:
        return "obs", f"{self.key}_cell_time"

    @property
    def novelty(self) -> Slot:
        return "obs", f"{self.key}_novelty"

    @property
    def size_factor(self) -> Slot:
        return "obs", f"{self.key}_size_factor"

    @property
    def growth(self) -> Slot:
        return "obs", f"{self.key}_growth"

    @property
    def embedding(self) -> Slot:
        return "obsm", GAE if self.key == DEFAULT else f"{GAE}_{self.key}"

    @property
    def fates(self) -> Slot:
        return "obsm", f"{self.key}_fates"

    @property
    def clusters(self) -> Slot:
        return "obs", f"{self.key}_cluster"

    @property
    def fate(self) -> Slot:
        return "obs", f"{self.key}_fate"

    @property
    def entropy(self) -> Slot:
        return "obs", f"{self.key}_entropy"

    @property
    def sink(self) -> Slot:
        return "obs", f"{self.key}_sink"

    @property
    def states(self) -> Slot:
        return "obs", f"{self.key}_state"

    @property
    def clones(self) -> Slot:
        return "obs", f"{self.key}_clone"

    @property
    def replicates(self) -> Slot:
        return "obs", f"{self.key}_replicate"

    @property
    def types(self) -> Slot:
        return "obs", f"{self.key}_type"

    @property
    def trace(self) -> Slot:
        return "obs", f"{self.key}_trace"

    @property
    def transitions(self) -> Slot:
        return "obsp", f"{self.key}_transitions"

    @property
    def validation(self) -> Slot:
        return "uns", f"{self.key}_validation"

    @property
    def lineage_graph(self) -> Slot:
        return "uns", f"{self.key}_lineage_graph"

    def velocity(self, basis: str | None = None) -> Slot:
        suffix = "" if basis is None else f"_{basis.removeprefix('X_')}"
        return "obsm", f"{self.key}_velocity{suffix}"


def colors(column: str) -> str:
    """Return the key in `uns` under which scanpy keeps a column's colours."""
    return f"{column}_colors"


def storable(name: str) -> str:
    """Return a column name that h5ad and zarr accept, with look-alikes for what they do not.

    They take a slash or a backslash for a folder, and keep some names for themselves.
    """
    name = name.translate({ord("/"): "∕", ord("\\"): "⧵", 0: "␀"})
    if _RESERVED.fullmatch(name):
        name = name.translate({ord("."): "․", ord("_"): "＿"})
    if len(encoded := name.encode(errors="replace")) > _LONGEST:
        return f"{encoded[: _LONGEST - 12].decode(errors='ignore')}…{zlib.crc32(encoded):08x}"
    return name
