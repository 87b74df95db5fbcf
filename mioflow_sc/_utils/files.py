"""Writing files: whole or not at all, and tables that are safe in a spreadsheet."""

from __future__ import annotations

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet may run a field that starts with one of these."""
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""The disk is full, the user's quota is, or the file is over a limit."""


def table_text(table: pd.DataFrame, **options: Any) -> str:
    """Return a table as CSV, in which a spreadsheet takes no name for a formula."""

    def literal(value: Any) -> Any:
        return (
            f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
        )

    safe = table.rename(columns=literal)
    for place, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biuf":  # Booleans and numbers hold no text.
            safe.isetitem(place, safe.iloc[:, place].astype(object).map(literal))
    # The writer quotes only the characters of its own line end, so that must hold both.
    text = str(safe.to_csv(index=False, lineterminator="\r\n", **options))
    # Every other piece lies outside the quotes, and only there is "\r\n" the end of a line.
    pieces = text.split('"')
    pieces[::2] = [outside.replace("\r\n", "\n") for outside in pieces[::2]]
    return '"'.join(pieces)


def printable(text: str) -> str:
    """Spell out the control characters that XML cannot hold, as Python would print them."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def is_zarr(folder: Path) -> bool:
    """Whether a folder is a zarr store."""
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup"))


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a place to write a file or folder to, which becomes `path` if nothing goes wrong.

    What it replaces passes on its permissions and its group, and a link is written through.
    """
    suffix = Path(path).suffix  # The format follows the name given, and not a link's target.
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to write {path.name} in.")
    # The draft lies beside its target, as renaming is atomic only within one file system.
    with tempfile.TemporaryDirectory(prefix=".mioflow-", dir=path.parent) as scratch:
        draft = Path(scratch, f"new{suffix}")
        old = Path(scratch, "old")
        try:
            yield draft
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            advice = "Make room, or write elsewhere."
            raise OSError(f"Cannot write {path}: {error.strerror}. {advice}") from error
        if path.exists() and path.is_dir() == draft.is_dir():
            _inherit(draft, path)
        try:
            if draft.is_dir() and path.exists():  # A folder cannot replace another in one step.
                path.rename(old)
            draft.replace(path)
        except BaseException:
            if old.exists() and not path.exists():
                old.rename(path)
            raise


def _inherit(draft: Path, old: Path) -> None:
    """Copy the group and permissions. In a folder, all files take those of the first old file."""
    first = next((file for file in sorted(old.rglob("*")) if file.is_file()), old)
    for new in (*draft.rglob("*"), draft):
        with suppress(AttributeError, PermissionError):  # Windows, or no member of that group.
            os.chown(new, -1, old.stat().st_gid)
        shutil.copymode(old if new.is_dir() else first, new)
