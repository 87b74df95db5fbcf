"""R's serialised objects, as plain values. rdata parses them, and nothing in them is evaluated.

Seurat and SingleCellExperiment objects, as AnnData.
"""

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
from anndata import AnnData
from scipy import sparse

from .._utils.messages import info, listing, require_memory, warn
from .common import RefusedError, embedding_name, tidied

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
        parsed = RValue.from_node(
            parse_data(data, extension=".rda" if workspace else ".rds").object
        )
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
    def from_node(cls, node: Any) -> RValue:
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
        return list(map(RValue.from_node, self.node.value)) if self.type == "VEC" else []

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
            found[_string(RValue.from_node(node.tag).node.value) or ""] = RValue.from_node(
                node.value[0]
            )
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


_MATRICES = ("counts", "data", "logcounts")
"""In the order of preference. Scaled values are never read."""
_ON_DISK = ("Delayed", "HDF5", "H5", "TENx", "MatrixDir", "Iterable", "Rename", "MatrixSubset")
_BASIC = {"VEC": "a list", "STR": "text", "CLO": "a function", "ENV": "an environment"}


def read_rds(path: Path) -> AnnData:
    """Read the counts, the tables of cells and genes, and the embeddings."""
    value = load(path)
    if {"assays", "meta.data"} <= value.slots.keys():
        return tidied(_seurat(value))
    if {"assays", "colData"} <= value.slots.keys():
        return tidied(_experiment(value))
    raise RefusedError(
        f"it holds {_described(value)}, and no Seurat 3 to 5 or SingleCellExperiment object. Save "
        "one of those with saveRDS."
    )


def _described(value: RValue) -> str:
    if value.classes:
        return f"an object of class {value.classes[0]!r}"
    if value.type == "VEC":
        inside = dict.fromkeys(own.classes[0] for own in value.elements if own.classes)
        return f"a list of {len(value.elements)} items{f' ({listing(inside)})' * bool(inside)}"
    return "a matrix" if "dim" in value.slots else _BASIC.get(value.type, "a vector")


def _seurat(value: RValue) -> AnnData:
    assays, table = value.slots["assays"].items, value.slots["meta.data"]
    name = "RNA" if "RNA" in assays else str(value.slots["active.assay"].strings[0])
    assay, cells = assays[name], pd.Index(table.slots["row.names"].strings)
    if "layers" in assay.slots:
        matrix, rows, genes = _joined_layers(assay, name)
    else:
        chosen = _first(assay.slots, name)
        matrix, rows, genes = as_matrix(chosen), chosen.names(1), chosen.names(0)
    obs = as_table(table, cells)
    if "active.ident" in value.slots and "ident" not in obs:
        obs["ident"] = value.slots["active.ident"].column()
    if not cells.equals(rows := pd.Index(rows)):
        cells = cells[cells.isin(rows)]
        matrix, obs = matrix[rows.get_indexer(cells)], obs.loc[cells]
    about = assay.slots.get("meta.features") or assay.slots.get("meta.data")
    adata = AnnData(matrix, obs, as_table(about, pd.Index(genes)))
    for key, reduction in value.slots["reductions"].items.items():
        places = reduction.slots["cell.embeddings"]
        if ((found := pd.Index(places.names(0)).get_indexer(cells)) >= 0).all():
            adata.obsm[embedding_name(key)] = places.numbers[found]
    return adata


def _joined_layers(assay: RValue, name: str) -> tuple[Any, list[str | None], list[str | None]]:
    """Return a Seurat 5 assay with its cells and genes. It may have a layer for each sample."""
    layers, maps = assay.slots["layers"].items, [assay.slots[n] for n in ("cells", "features")]
    kinds = {key: key.partition(".")[0] for key in layers}
    kind = next((kind for kind in _MATRICES if kind in kinds.values()), None)
    if kind is None:
        held = listing(layers)
        raise RefusedError(
            f"its assay {name!r} has no counts or normalised data (layers: {held}). If they are on "
            f"disk elsewhere, as with BPCells, load them first. {EXPORT}"
        )
    chosen = [kind] if kind in layers else [key for key in layers if kinds[key] == kind]
    # Given all that Read10X returns, Seurat makes a layer of each kind of feature.
    chosen = [key for key in chosen if ".Gene Expression" in key] or chosen
    info(f"    reading {listing(chosen)} of the assay {name!r}")
    rows, columns = (
        [own.numbers[:, own.names(1).index(key)].astype(bool) for key in chosen] for own in maps
    )
    common, cells, genes = np.all(columns, axis=0), *(np.array(own.names(0)) for own in maps)
    if lost := np.any(columns, axis=0).sum() - common.sum():
        warn(
            f"{lost:,} genes are missing from some layers of the assay {name!r}, and are left out."
        )
    parts = [as_matrix(layers[key]) for key in chosen]
    parts = [
        part if common[own].all() else part[:, common[own]]
        for part, own in zip(parts, columns, strict=True)
    ]
    matrix = (
        parts[0] if len(parts) == 1 else sparse.vstack(list(map(sparse.csr_matrix, parts)), "csr")
    )
    return matrix, np.concatenate([cells[own] for own in rows]).tolist(), genes[common].tolist()


def _experiment(value: RValue) -> AnnData:
    assays, table = value.slots["assays"], value.slots["colData"]
    if "data" not in assays.slots:
        raise RefusedError("it is in an old form. In R, call updateObject and save it again.")
    matrices = assays.slots["data"].items
    chosen = (
        _first(matrices, None) if matrices.keys() & _MATRICES else next(iter(matrices.values()))
    )
    matrix, about = as_matrix(chosen), value.slots.get("elementMetadata")
    genes = value.slots["NAMES"].strings if "NAMES" in value.slots else []
    if ranges := value.slots.get("rowRanges"):
        about = ranges.slots.get("elementMetadata")
        named = ranges.slots.get("partitioning") or ranges.slots["ranges"]
        genes = named.slots["NAMES"].strings if "NAMES" in named.slots else []
    cells = table.slots["rownames"].strings if "rownames" in table.slots else []
    obs, var = (
        as_table(own, pd.Index(names or chosen.names(axis) or map(str, range(size))))
        for own, names, axis, size in zip(
            (table, about), (cells, genes), (1, 0), matrix.shape, strict=True
        )
    )
    adata = AnnData(matrix, obs, var)
    hidden = value.slots["int_colData"].items if "int_colData" in value.slots else {}
    for key, places in hidden["reducedDims"].items.items() if "reducedDims" in hidden else ():
        if places.type in ("REAL", "INT"):
            adata.obsm[embedding_name(key)] = places.numbers
    return adata


def _first(matrices: dict[str, RValue], assay: str | None) -> RValue:
    """Return the counts, or else the normalised values. Seurat leaves unused slots empty."""
    for kind in (kind for kind in _MATRICES if kind in matrices):
        shape = matrices[kind].slots.get("Dim") or matrices[kind].slots.get("dim")
        if shape is None or shape.numbers.all():
            info(f"    reading {kind!r}{f' of the assay {assay!r}' * bool(assay)}")
            return matrices[kind]
    raise RefusedError("it has neither counts nor normalised values.")


def as_matrix(value: RValue) -> Any:
    """Return R's genes × cells as cells × genes."""
    slots, kind = value.slots, next(iter(value.classes), "")
    if kind in ("dgCMatrix", "dgRMatrix", "dgTMatrix"):
        data, shape = slots["x"].numbers.astype(np.float32), tuple(slots["Dim"].numbers[::-1])
        if kind == "dgTMatrix":
            return sparse.csr_matrix((data, (slots["j"].numbers, slots["i"].numbers)), shape)
        layout, index = (
            (sparse.csr_matrix, "i") if kind == "dgCMatrix" else (sparse.csc_matrix, "j")
        )
        matrix = layout((data, slots[index].numbers, slots["p"].numbers), shape)
        matrix.check_format()
        return matrix.tocsr()
    if kind == "dgeMatrix":
        return slots["x"].numbers.reshape(slots["Dim"].numbers[::-1]).astype(np.float32)
    if value.type in ("INT", "REAL") and "dim" in slots:
        return value.numbers.T.astype(np.float32)
    where = ", whose values are on disk elsewhere" * kind.startswith(_ON_DISK)
    raise RefusedError(
        f"its matrix is {_described(value)}{where}. In R, turn it into a plain one with "
        'as(counts, "dgCMatrix"), and save the object again.'
    )


def as_table(value: RValue | None, index: pd.Index) -> pd.DataFrame:
    """Return the plain columns of a data frame."""
    columns = {name: own.column() for name, own in value.items.items()} if value else {}
    plain = {
        name: own for name, own in columns.items() if own is not None and len(own) == len(index)
    }
    return pd.DataFrame(plain, index)
