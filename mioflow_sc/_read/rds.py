"""R's serialised objects, as plain values. rdata parses them, and nothing in them is evaluated."""

from __future__ import annotations

import bz2
import gzip
import lzma
import warnings
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from .._data.limits import require_memory
from .errors import RefusedError

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_ZSTD = b"\x28\xb5\x2f\xfd"
_OBJECT, _WORKSPACE = b"X\n\0\0\0", (b"RDX2\n", b"RDX3\n")
_CHUNK = 2**23
_PEAK = 2
"""Memory that reading needs, over the unpacked size, apart from the half that is kept free."""
_LATIN1 = 4
"""The flag of a string in that encoding."""
_NULL = b"\x01NULL\x01"
"""The symbol that stands for NULL in a slot."""
EXPORT = (
    "In R, export the counts with DropletUtils::write10xCounts, or the object as h5ad with "
    "zellkonverter::writeH5AD. anndata.read_h5ad(path, backed='r') leaves that on disk."
)


def _unpacked(file: IO[bytes]) -> IO[bytes]:
    start, _ = file.read(6), file.seek(0)
    return next((lib.open(file) for mark, lib in _PACKED.items() if start.startswith(mark)), file)


def is_r(path: Path) -> bool:
    """Whether a file starts as R's objects and workspaces do."""
    try:
        with path.open("rb") as file:
            start = _unpacked(file).read(7)
    except (EOFError, OSError, lzma.LZMAError, zlib.error):
        return False
    return start.startswith((_OBJECT, *_WORKSPACE))


def load(path: Path) -> RValue:
    """Return the object in a file, or the only one of a workspace."""
    from rdata.parser import parse_data

    data = _bytes(path)
    workspace = data.startswith(_WORKSPACE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = RValue.of(parse_data(data, extension=".rda" if workspace else ".rds").object)
    if not workspace:
        return parsed
    if len(named := parsed.items) != 1:
        raise RefusedError(f"it is a workspace of {len(named)} objects. Save one with saveRDS.")
    return next(iter(named.values()))


def _bytes(path: Path) -> bytes:
    """Unpack a file. From the first chunk on, what is unpacked so far foretells the whole."""
    parts, size = list[bytes](), path.stat().st_size
    with path.open("rb") as file:
        if file.read(4) == _ZSTD:
            raise RefusedError("it is packed with zstd. Save it again with plain saveRDS.")
        file.seek(0)
        stream = _unpacked(file)
        while part := stream.read(_CHUNK):
            parts.append(part)
            whole = sum(map(len, parts)) * size / file.tell()
            require_memory(_PEAK * whole, f"Reading the .rds file {path}", EXPORT)
    return b"".join(parts)


@dataclass(frozen=True)
class RValue:
    """One node of a parsed file. Only what is asked for is converted."""

    node: Any

    @classmethod
    def of(cls, node: Any) -> RValue:
        return cls(node.referenced_object or node)

    @property
    def type(self) -> str:
        return str(self.node.info.type.name)

    @property
    def is_null(self) -> bool:
        return self.type == "NILVALUE" or (self.type == "SYM" and self.node.value.value == _NULL)

    @cached_property
    def slots(self) -> dict[str, RValue]:
        """The attributes that are not NULL. They are the slots of an S4 object."""
        pairs = {} if self.node.attributes is None else RValue(self.node.attributes).items
        return {name: value for name, value in pairs.items() if not value.is_null}

    @property
    def classes(self) -> list[str]:
        return list(map(str, self.slots["class"].strings)) if "class" in self.slots else []

    @property
    def elements(self) -> list[RValue]:
        return list(map(RValue.of, self.node.value)) if self.type == "VEC" else []

    @cached_property
    def items(self) -> dict[str, RValue]:
        """The elements of a list by name, or by number if they have none."""
        if "listData" in self.slots:  # Bioconductor wraps its lists.
            return self.slots["listData"].items
        if self.type == "VEC":
            names = self.slots["names"].strings if "names" in self.slots else []
            names = [*names, *[None] * (len(self.elements) - len(names))]
            return {names[i] or str(i + 1): value for i, value in enumerate(self.elements)}
        found, node = {}, self.node
        while node.info.type.name == "LIST":
            found[_string(RValue.of(node.tag).node.value) or ""] = RValue.of(node.value[0])
            node = node.value[1]
        return found

    @property
    def strings(self) -> list[str | None]:
        return list(map(_string, self.node.value)) if self.type == "STR" else []

    @property
    def numbers(self) -> Any:
        """An array in the shape that it has in R, with NaN for NA."""
        values = self.node.value
        if np.ma.is_masked(values):
            values = values.astype(float).filled(np.nan)
        shape = self.slots["dim"].numbers if "dim" in self.slots else -1
        return np.asarray(values).reshape(shape, order="F")

    def names(self, axis: int) -> list[str | None]:
        """Return those of a matrix's rows or columns, if it has any."""
        both = self.slots.get("Dimnames") or self.slots.get("dimnames")
        return both.elements[axis].strings if both else []

    def column(self) -> Any:
        """Return a vector as pandas holds it, or None for what is no plain column."""
        if self.type == "STR":
            return np.array(self.strings, dtype=object)
        if self.type not in ("INT", "REAL", "LGL") or (values := self.numbers).ndim > 1:
            return None
        if "factor" in self.classes:
            codes, levels = pd.factorize(np.array(self.slots["levels"].strings, dtype=object))
            places = np.nan_to_num(values).astype(int)
            ordered = "ordered" in self.classes
            return pd.Categorical.from_codes(np.r_[-1, codes][places], levels, ordered=ordered)
        if "Date" in self.classes:
            return pd.to_datetime(values, unit="D").strftime("%Y-%m-%d").to_numpy(dtype=object)
        return values


def _string(node: Any) -> str | None:
    if node.value is None:
        return None
    return str(node.value.decode("latin1" if node.info.gp & _LATIN1 else "utf-8", "replace"))
