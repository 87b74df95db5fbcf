"""Downloads, with a cache and checksums."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tarfile import TarError
from zipfile import BadZipFile

from .._data.messages import shows_progress

CACHE_VARIABLE = "MIOFLOW_SC_CACHE"

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Remote:
    """A file on a server, and its place in the cache."""

    url: str
    name: str
    sha256: str | None


def cache_folder() -> Path:
    """Return the folder that the environment names, or the user's usual one."""
    import pooch

    return Path(os.environ.get(CACHE_VARIABLE) or pooch.os_cache("mioflow-sc")).expanduser()


def fetch(remote: Remote) -> Path:
    """Return the cached file. pooch moves a download into the cache only once it is whole."""
    import pooch

    target = cache_folder() / remote.name
    # One of the servers refuses Python's default User-Agent.
    downloader = pooch.HTTPDownloader(
        progressbar=shows_progress(), headers={"User-Agent": "mioflow-sc"}, timeout=60
    )
    try:
        pooch.retrieve(
            remote.url, remote.sha256, fname=target.name, path=target.parent, downloader=downloader
        )
    except (OSError, ValueError) as error:
        raise OSError(
            f"Could not download {remote.url} ({error}).\nFetch it yourself and save it as "
            f"{target}. The loaders of the paper's two studies also take it as path=."
        ) from error
    return target


@contextmanager
def archive(remote: Remote, path: PathLike | None) -> Iterator[Path]:
    """Yield the user's file or the cached one, and drop the latter if it cannot be read."""
    file = fetch(remote) if path is None else Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}. Get it from {remote.url}.")
    try:
        yield file
    except (BadZipFile, TarError, EOFError, KeyError, OSError, ValueError) as error:
        if path is None and remote.sha256 is None:
            file.unlink()
        raise OSError(
            f"{file} is cut off, or is not the expected archive ({error}). "
            f"Get it from {remote.url}, and pass it as path=."
        ) from error
