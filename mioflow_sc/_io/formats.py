"""Telling a file's format from its content, and reading it."""

from __future__ import annotations

import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import anndata
import h5py
from anndata import AnnData

from .._anndata import keys
from .._anndata.expression import Expression
from .._utils.files import is_zarr
from .._utils.messages import listing, suggest
from . import cell_ranger, hdf5, r_cells, r_objects, sheet
from .common import Reading, RefusedError
from .droplets import filtered
from .matrix_market import MATRIX_NAME

_CUT_OFF = (EOFError, OSError, zlib.error, lzma.LZMAError)
"""What HDF5 and the unpackers raise if the bytes themselves are wrong."""


@dataclass(frozen=True)
class Format:
    """A kind of file, and its reader."""

    name: str
    reader: Callable[[Path, Reading], AnnData]
    has_assays: bool = False
    chooses_layer: bool = False
    """Whether the reader puts the layer that was asked for into `X`, and keeps no other."""

    def read(self, path: Path, reading: Reading | None = None) -> AnnData:
        """Read a file, drop its poor cells if asked to, and store the record."""
        reading = reading or Reading()
        adata = self.read_sample(path, reading)
        if reading.filter_cells and self is not SHEET:
            with self._refusing(path):
                adata = filtered(adata.to_memory() if adata.isbacked else adata, reading)[0]
        reading.store(adata)
        return adata

    def read_sample(self, path: Path, reading: Reading) -> AnnData:
        """Read the chosen assay and layer of a file."""
        with self._refusing(path):
            # A sheet may list objects that have assays beside files that have none.
            if reading.assay is not None and not (self.has_assays or reading.sample):
                raise RefusedError("such a file has no assays. Leave assay= out.")
            adata = self.reader(path, reading)
            if not self.chooses_layer:
                _choose_layer(adata, reading)
            return adata

    @contextmanager
    def _refusing(self, path: Path) -> Iterator[None]:
        """Turn whatever goes wrong into one message that names the format."""
        start = f"Cannot read {path} as {self.name}:"
        try:
            yield
        except (PermissionError, MemoryError):
            raise
        except RefusedError as error:
            raise ValueError(f"{start} {error}") from error
        except Exception as error:  # The libraries raise whatever a strange file leads them to.
            reason = str(error).partition("\n")[0][:200] or type(error).__name__
            if isinstance(error, _CUT_OFF) and not isinstance(error, FileNotFoundError):
                advice = f"it is cut off or damaged ({reason}). Copy it again."
            else:
                advice = (
                    f"its content is not what that format prescribes ({reason}). If the program "
                    "that wrote it can still open it, export the cells from there as h5ad."
                )
            raise ValueError(f"{start} {advice}") from error


def _choose_layer(adata: AnnData, reading: Reading) -> None:
    """Make a layer `X`: the one that was asked for, or the counts of a sample that has no `X`."""
    layers = list(filter(None, adata.layers))  # From anndata 0.13, X is the layer None.
    name = reading.layer
    if name is None and reading.sample and adata.X is None:
        name = next((name for name in (keys.COUNTS, *layers[-1:]) if name in layers), None)
        if name is None or (name != keys.COUNTS and len(layers) > 1):
            raise RefusedError(
                f"it has no X. Choose one of its layers with layer=: {listing(layers)}."
            )
    if name is None:
        return
    if name not in layers:
        if name == keys.COUNTS and adata.X is not None and Expression.from_adata(adata).is_unlogged:
            return
        raise RefusedError(f"it has no layer {name!r}. {suggest(name, layers)}")
    # Trends would prefer `raw`, and the note of logarithms is about the former X.
    present = {"X": adata.X, "raw": adata.raw, f"uns/{keys.LOG}": adata.uns.pop(keys.LOG, None)}
    reading.note(f"The layer {name!r} is now X.")
    reading.left_out("Entries", [entry for entry, value in present.items() if value is not None])
    adata.X = None  # Or anndata may write into the old matrix, with its type.
    adata.X = adata.layers.pop(name)
    adata.raw = None


def _read_sample(path: Path, reading: Reading) -> AnnData:
    """Read one sample of a sheet, which cannot be a sheet itself."""
    file_format = _data_format(path)
    if file_format is None:
        raise ValueError(
            f"{path} is no output of Cell Ranger, and no h5ad, loom, h5mu or rds file."
        )
    return file_format.read_sample(path, reading)


H5AD = Format("an h5ad file", lambda path, _: anndata.read_h5ad(path))
BACKED = Format(H5AD.name, lambda path, _: anndata.read_h5ad(path, backed="r"))
ZARR = Format("a zarr store", lambda path, _: anndata.read_zarr(path))
H5MU = Format("an h5mu file of MuData", hdf5.read_h5mu, has_assays=True)
LOOM = Format("a loom file", hdf5.read_loom)
TENX = Format("an h5 file of Cell Ranger", cell_ranger.read_h5)
FOLDER = Format("the output of Cell Ranger", cell_ranger.read_folder)
RDS = Format("an .rds file of R", r_cells.read_rds, has_assays=True, chooses_layer=True)
H5SEURAT = Format("an h5Seurat file", hdf5.refuse_h5seurat)
SHEET = Format(
    "a sample sheet",
    partial(sheet.read_sheet, read_sample=_read_sample),
    has_assays=True,
    chooses_layer=True,
)
_BY_SUFFIX = {".h5ad": H5AD, ".zarr": ZARR, ".h5mu": H5MU, ".loom": LOOM, ".h5": TENX, ".rds": RDS}
_BY_GROUP = {"mod": H5MU, "col_attrs": LOOM, "assays": H5SEURAT, "obs": H5AD}
"""A group that marks each format within HDF5. h5ad is last, as an h5mu file has "obs" too."""


def read(
    path: str | os.PathLike[str],
    *,
    assay: str | None = None,
    layer: str | None = None,
    filter_cells: bool | None = None,
) -> AnnData:
    """Read cells from a file in any of the usual formats, or join the samples of a sample sheet.

    The format is told from the content. Nothing in a file is ever run as code. Cells and genes are
    matched by their names or identifiers. Whatever is left out or changed is listed in
    `uns["mioflow_reading"]`, and gives a warning if it could change a result.

    ======================================  ====================================================
    Format                                  What is read
    ======================================  ====================================================
    h5ad, zarr                              everything
    `.rds`: Seurat, SingleCellExperiment    the RNA counts, the tables and the embeddings
    `.h5mu`                                 the RNA, with the shared table of cells
    `.loom`                                 the matrix, its layers and its attributes
    Cell Ranger's `.h5` file or folder      the counts of all features, also of `multi` or `aggr`
    Parse, alevin-fry or kallisto           the counts in the folder of the run
    a sample sheet, as CSV or TSV           its samples, with their shared layers
    ======================================  ====================================================

    A sample sheet has a row for each sample. Its column `path` names any of the other formats,
    relative to the sheet, and its other columns go into `obs`.

    Parameters
    ----------
    path
        The file or folder.
    assay
        The assay of an R object, or the modality of a MuData. By default that of the RNA's counts.
    layer
        The layer that becomes `X`. By default an R object gives its counts, and any other its `X`.
    filter_cells
        Drop cells with very few counts or many mitochondrial ones. By default this is done to
        those samples of a sheet that have neither labels nor embeddings.

    Returns
    -------
    The cells, in memory.
    """
    path = Path(path).expanduser()
    file_format = format_of(path)
    if file_format is None:
        raise ValueError(
            f"Cannot read {path}: it is none of h5ad, zarr, rds, h5mu, loom or the output of Cell "
            "Ranger, and no sample sheet, which has a column 'path' and a row for each sample. For "
            "a table of cells by genes, use the command mioflow-sc or anndata.io.read_csv. Save "
            "a spreadsheet as CSV."
        )
    return file_format.read(path, Reading(assay, layer, filter_cells))


def format_of(path: Path, encoding: str | None = None, *, backed: bool = False) -> Format | None:
    """Return the format, or None for what may be a table of cells. `encoding` is a sheet's."""
    if file_format := _data_format(path):
        return BACKED if backed and file_format is H5AD else file_format
    return SHEET if sheet.is_sheet(path, encoding) else None


def _data_format(path: Path) -> Format | None:
    """Tell any format but a sample sheet."""
    if not path.exists():
        raise ValueError(f"There is no file {path}.")
    if path.is_dir():
        return ZARR if is_zarr(path) else FOLDER
    if h5py.is_hdf5(path):
        return _hdf5_format(path)
    if MATRIX_NAME.fullmatch(path.name):
        return FOLDER
    # The suffix comes last. It lets a damaged file be refused in the name of its format.
    return RDS if r_objects.is_r(path) else _BY_SUFFIX.get(path.suffix.lower())


def _hdf5_format(path: Path) -> Format:
    """Tell the format of an HDF5 file from its top-level groups."""
    try:
        with h5py.File(path, "r") as file:
            for name, file_format in _BY_GROUP.items():
                if name in file:
                    return file_format
            # Its reader also names what a file holds that is no matrix at all.
            return TENX
    except OSError:  # The reader will fail too, and say why.
        return _BY_SUFFIX.get(path.suffix.lower(), H5AD)
