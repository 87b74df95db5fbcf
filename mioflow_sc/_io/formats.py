"""Telling a file's format from its content, and reading it."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import anndata
import h5py
from anndata import AnnData

from .._utils.files import is_zarr
from .._utils.messages import TooLargeError
from . import cell_ranger, hdf5, r_objects, sheet
from .common import RefusedError


@dataclass(frozen=True)
class Format:
    """A kind of file, and its reader."""

    name: str
    reader: Callable[[Path], AnnData]

    def read(self, path: Path) -> AnnData:
        """Read a file, or refuse it in one message that names the format."""
        try:
            return self.reader(path)
        except (PermissionError, TooLargeError):
            raise
        except RefusedError as error:
            raise ValueError(f"Cannot read {path} as {self.name}: {error}") from error
        except Exception as error:  # The readers raise whatever a damaged file leads them to.
            reason = str(error).partition("\n")[0][:200] or type(error).__name__
            raise ValueError(
                f"Cannot read {path} as {self.name}: it is cut off or damaged, or is in another "
                f"format ({reason}). Copy or export it again."
            ) from error


H5AD = Format("an h5ad file", anndata.read_h5ad)
BACKED = Format(H5AD.name, partial(anndata.read_h5ad, backed="r"))
ZARR = Format("a zarr store", anndata.read_zarr)
H5MU = Format("an h5mu file of MuData", hdf5.read_h5mu)
LOOM = Format("a loom file", hdf5.read_loom)
TENX = Format("an h5 file of Cell Ranger", cell_ranger.read_h5)
FOLDER = Format("the output of Cell Ranger", cell_ranger.read_folder)
RDS = Format("an .rds file of R", r_objects.read_rds)
H5SEURAT = Format("an h5Seurat file", hdf5.refuse_h5seurat)
_BY_SUFFIX = {".h5ad": H5AD, ".zarr": ZARR, ".h5mu": H5MU, ".loom": LOOM, ".h5": TENX, ".rds": RDS}
_BY_GROUP = {"mod": H5MU, "col_attrs": LOOM, "assays": H5SEURAT, "obs": H5AD}
"""A group that marks each format within HDF5. h5ad is last, as an h5mu file has "obs" too."""


def read(path: str | os.PathLike[str]) -> AnnData:
    """Read cells from a file in any of the usual formats, or join the samples of a sample sheet.

    The format is told from the content. Nothing in a file is ever run as code.

    ======================================  ====================================================
    Format                                  What is read
    ======================================  ====================================================
    h5ad, zarr                              everything
    `.rds`: Seurat, SingleCellExperiment    the RNA counts, the tables and the embeddings
    `.h5mu`                                 the RNA, with the shared table of cells
    `.loom`                                 the matrix, its layers and its attributes
    Cell Ranger's `.h5` file or folder      the counts of all features
    a sample sheet, as CSV or TSV           its samples, on their common genes
    ======================================  ====================================================

    A sample sheet has a row for each sample. Its column `path` names any of the other formats,
    relative to the sheet, and its other columns go into `obs`. Cells with very few counts or
    many mitochondrial ones are dropped, and `uns["sample_sheet"]` says by which rules and how many.

    Parameters
    ----------
    path
        The file or folder.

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
    return file_format.read(path)


def format_of(path: Path, encoding: str | None = None, *, backed: bool = False) -> Format | None:
    """Return the format, or None for what may be a table of cells. `encoding` is a sheet's."""
    if file_format := _data_format(path):
        return BACKED if backed and file_format is H5AD else file_format
    if sheet.is_sheet(path, encoding):
        reader = partial(sheet.read_sheet, read_sample=_read_sample, encoding=encoding)
        return Format("a sample sheet", reader)
    return None


def _read_sample(path: Path) -> AnnData:
    """Read one sample of a sheet, which cannot be a sheet itself."""
    file_format = _data_format(path)
    if file_format is None:
        raise ValueError(
            f"{path} is no output of Cell Ranger, and no h5ad, loom, h5mu or rds file."
        )
    return file_format.read(path)


def _data_format(path: Path) -> Format | None:
    """Tell any format but a sample sheet."""
    if not path.exists():
        raise ValueError(f"There is no file {path}.")
    if path.is_dir():
        return ZARR if is_zarr(path) else FOLDER
    if h5py.is_hdf5(path) and (file_format := _hdf5_format(path)):
        return file_format
    if cell_ranger.MATRIX_NAME.fullmatch(path.name):
        return FOLDER
    # The suffix comes last. It lets a damaged file be refused in the name of its format.
    return RDS if r_objects.is_r(path) else _BY_SUFFIX.get(path.suffix.lower())


def _hdf5_format(path: Path) -> Format | None:
    """Tell the format of an HDF5 file from its top-level groups."""
    try:
        with h5py.File(path, "r") as file:
            for name, file_format in _BY_GROUP.items():
                if name in file:
                    return file_format
            groups = (item for item in file.values() if isinstance(item, h5py.Group))
            return TENX if any("barcodes" in group for group in groups) else None
    except OSError:  # The reader will fail too, and say why.
        return _BY_SUFFIX.get(path.suffix.lower(), H5AD)
