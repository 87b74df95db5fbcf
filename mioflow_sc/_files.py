"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a place to write a file or folder to, which becomes `path` if nothing goes wrong."""
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to write {path.name} in.")
    with tempfile.TemporaryDirectory(prefix=".mioflow-", dir=path.parent) as scratch:
        draft, old = Path(scratch, f"new{path.suffix}"), Path(scratch, "old")
        yield draft
        try:
            if draft.is_dir() and path.exists():  # A folder cannot replace another in one step.
                path.rename(old)
            draft.replace(path)
        except BaseException:
            if old.exists() and not path.exists():
                old.rename(path)
            raise
