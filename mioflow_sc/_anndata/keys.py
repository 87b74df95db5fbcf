"""The names of all slots that the package writes."""

from __future__ import annotations

import re
import zlib
from dataclasses import dataclass
from typing import Literal

DEFAULT = "mioflow"
"""The key of a fit, unless the user names another."""
PCA = "X_pca"
LOADINGS = {PCA: "PCs", "pca": "pca"}
"""The entry of `varm` for the components of scanpy 1, and for those of scanpy 2."""
GAE = "X_gae"
PHATE = "X_phate"
UNLABELLED = "unlabelled"
UNDECIDED = "undecided"
DECIDED = 0.8
"""Without labels, a cell is undecided until one of its fates has this probability. A convention."""
SIGNIFICANCE_LEVEL = 0.05
"""Of every test, and one less that of every interval. A convention."""
SUPPORTED = 0.9
"""An edge of the lineage graph with less support is doubtful. A convention."""
ORIGINAL_NAME = "original_name"
"""In the `var` of a working copy: the names that its genes had."""
SAMPLE_SHEET = "sample_sheet"
"""In `uns`: the samples that `read` joined, and the cells that it dropped."""
READING = "mioflow_reading"
"""In `uns`: what `read` left out or changed."""
COUNTS = "counts"
LOG = "log1p"
"""In `uns`: what scanpy notes when it takes logarithms."""
SQUARE_ROOT = "recipe_moon19"
"""In `uns`: says that `X` holds square roots, which can be as large as unlogged values."""
_RESERVED = re.compile(r"\.\.?|_index|\.z(array|attrs|group|metadata)|zarr\.json")
"""Names that file systems, anndata or zarr keep for themselves."""
_LONGEST_NAME = 240
"""Bytes. zarr makes a folder of each column, and file systems limit its name."""

Along = Literal["time", "cell_time"]
"""What a trend runs along: the sampled times, or the cell times."""
Slot = tuple[str, str]
"""An attribute of AnnData and a key in it."""


@dataclass(frozen=True)
class _Suffixed:
    """A property of `Keys`: the slot in `attribute` that is named by the fit's key and a suffix."""

    attribute: str
    suffix: str

    def __get__(self, keys: Keys, owner: type) -> Slot:
        return self.attribute, f"{keys.key}_{self.suffix}"


@dataclass(frozen=True)
class Keys:
    """The slots of the fit that is stored in `uns[key]`."""

    key: str = DEFAULT

    time = _Suffixed("obs", "time")
    cell_time = _Suffixed("obs", "cell_time")
    novelty = _Suffixed("obs", "novelty")
    size_factor = _Suffixed("obs", "size_factor")
    growth = _Suffixed("obs", "growth")
    clusters = _Suffixed("obs", "cluster")
    fate = _Suffixed("obs", "fate")
    entropy = _Suffixed("obs", "entropy")
    sink = _Suffixed("obs", "sink")
    states = _Suffixed("obs", "state")
    clones = _Suffixed("obs", "clone")
    replicates = _Suffixed("obs", "replicate")
    types = _Suffixed("obs", "type")
    trace = _Suffixed("obs", "trace")
    fates = _Suffixed("obsm", "fates")
    transitions = _Suffixed("obsp", "transitions")
    validation = _Suffixed("uns", "validation")
    lineage_graph = _Suffixed("uns", "lineage_graph")

    @property
    def fit(self) -> Slot:
        return "uns", self.key

    @property
    def embedding(self) -> Slot:
        return "obsm", GAE if self.key == DEFAULT else f"{GAE}_{self.key}"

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
    encoded = name.encode(errors="replace")
    if len(encoded) <= _LONGEST_NAME:
        return name
    # The checksum keeps apart the long names that start alike.
    start = encoded[: _LONGEST_NAME - 12].decode(errors="ignore")
    return f"{start}…{zlib.crc32(encoded):08x}"
