"""What the readers of all formats share: their options, and the record of what they change."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from .._anndata import keys
from .._anndata.columns import text_index
from .._utils.messages import info, listing, warn

ID_COLUMN = re.compile(
    r"((gene|feature|ensembl|ensembl.gene)[_. ]?)?ids?|accession|ensembl", re.IGNORECASE
)
"""The names of columns that may hold the identifiers of genes."""
REPEATED_NAMES = "Variable names are not unique"
"""A warning of anndata's that readers hide, as `tidied` soon makes the names unique."""


class RefusedError(ValueError):
    """A reader knows why a file cannot be read. The message follows "Cannot read X as Y:"."""


@dataclass(frozen=True)
class Reading:
    """The options of one call of `read`, and its record of what was left out or changed."""

    assay: str | None = None
    layer: str | None = None
    filter_cells: bool | None = None
    encoding: str | None = None
    fitted_layer: str | None = None
    """A layer that stays one, and by whose counts the cells are filtered."""
    sample: str = ""
    """The sample of a sheet that is being read."""
    notes: list[tuple[str, str, bool]] = field(default_factory=list)
    """The sample, what happened, and whether it could change a result."""

    def of_sample(self, name: str) -> Reading:
        """Return the reading of one sample, which adds to the same record."""
        return replace(self, sample=name)

    def note(self, text: str) -> None:
        """Record something that changes no result."""
        info(f"    {text}")
        self.notes.append((self.sample, text, False))

    def warn(self, text: str) -> None:
        """Record something that could change a result. Only its first sample gives a warning."""
        if not any(text == earlier for _, earlier, _ in self.notes):
            warn(f"{self.sample!r}: {text}" if self.sample else text)
        self.notes.append((self.sample, text, True))

    def left_out(self, kind: str, names: Iterable[str], reason: str = "") -> None:
        """Record the parts of a file that were not read, if there are any."""
        if names := list(names):
            self.note(f"{kind} that were left out{reason}: {listing(names, len(names))}.")

    def store(self, adata: AnnData) -> None:
        """Add the notes to those that the file came with."""
        if self.notes:
            table = pd.DataFrame(self.notes, columns=["sample", "note", "warning"])
            table = pd.concat([adata.uns.get(keys.READING), table], ignore_index=True)
            adata.uns[keys.READING] = table.rename(index=str)


def embedding_name(name: str) -> str:
    """Return the name in `obsm`: 'X_umap' for 'UMAP'."""
    return "X_" + name.removeprefix("X_").lower().replace("/", "_")


def tidied(adata: AnnData, reading: Reading) -> AnnData:
    """Make the genes' names unique, and text columns with repeats or gaps categorical."""
    adata.var_names = names = text_index(adata.var_names)
    # The samples of a sheet keep their names until they are joined, which must see the repeats.
    if not reading.sample and len(repeated := names[names.duplicated()].unique()):
        adata.var_names = make_index_unique(names)
        reading.note(f"Repeated names of genes got a suffix such as '-1': {listing(repeated)}.")
    for table in (adata.obs, adata.var):
        for name in [name for name, dtype in table.dtypes.items() if dtype.kind == "O"]:
            # anndata cannot write a column of objects that mixes strings and missing values.
            if table[name].isna().any() or table[name].nunique() < len(table):
                table[name] = table[name].astype("category")
    return adata


def add_columns(adata: AnnData, table: pd.DataFrame, reading: Reading) -> None:
    """Add a table with a row for each cell to `obs`. A column that differs is kept beside it."""
    for name, values in table.items():
        old = adata.obs.get(name)
        if old is not None and not text_index(old).equals(text_index(values)):
            kept = make_index_unique(pd.Index([*adata.obs, f"{name}_original"]))[-1]
            adata.obs[kept] = old
            reading.note(f"The cells' own column {name!r} is now {kept!r}.")
        adata.obs[name] = values.array
