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
from . import r_objects as rds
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
    if (found := format_of(path)) is None:
        raise ValueError(
            f"Cannot read {path}: it is none of h5ad, zarr, rds, h5mu, loom or the output of Cell "
            "Ranger, and no sample sheet, which has a column 'path' and a row for each sample. For "
            "a table of cells by genes, use the command mioflow-sc or anndata.io.read_csv. Save "
            "a spreadsheet as CSV."
        )
    return found.read(path)


def format_of(path: Path, encoding: str | None = None, *, backed: bool = False) -> Format | None:
    """Return the format, or None for what may be a table of cells. `encoding` is a sheet's."""
    if found := _of_cells(path):
        return BACKED if backed and found is H5AD else found
    if sheet.is_sheet(path, encoding):
        return Format("a sample sheet", partial(sheet.join, read=_sample, encoding=encoding))
    return None


def _sample(path: Path) -> AnnData:
    if (found := _of_cells(path)) is None:
        raise ValueError(
            f"{path} is no output of Cell Ranger, and no h5ad, loom, h5mu or rds file."
        )
    return found.read(path)


def _of_cells(path: Path) -> Format | None:
    if not path.exists():
        raise ValueError(f"There is no file {path}.")
    if path.is_dir():
        return ZARR if is_zarr(path) else FOLDER
    if h5py.is_hdf5(path) and (found := _of_hdf5(path)):
        return found
    if cell_ranger.is_matrix(path):
        return FOLDER
    return RDS if rds.is_r(path) else _BY_SUFFIX.get(path.suffix.lower())


def _of_hdf5(path: Path) -> Format | None:
    try:
        with h5py.File(path, "r") as file:
            marks = {"mod": H5MU, "col_attrs": LOOM, "assays": H5SEURAT, "obs": H5AD}
            known = next((kind for name, kind in marks.items() if name in file), None)
            groups = (item for item in file.values() if isinstance(item, h5py.Group))
            return known or (TENX if any("barcodes" in group for group in groups) else None)
    except OSError:
        return _BY_SUFFIX.get(path.suffix.lower(), H5AD)
