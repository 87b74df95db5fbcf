"""Downloads, with a cache and checksums."""

from __future__ import annotations

import gzip
import os
import shutil
import tarfile
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile

from .._utils.messages import shows_progress

CACHE_VARIABLE = "MIOFLOW_SC_CACHE"
_RETRIES = 2
_DAMAGE = (BadZipFile, gzip.BadGzipFile, tarfile.TarError, zlib.error, EOFError)

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Remote:
    """A file on a server, and its place in the cache."""

    url: str
    name: str
    sha256: str | None
    """Only a tar file may lack one, as its damage can be told without."""


def fetch(remote: Remote) -> Path:
    """Return the cached file. pooch moves a download into the cache only once it is whole."""
    import pooch

    cache = pooch.create(
        Path(os.environ.get(CACHE_VARIABLE) or pooch.os_cache("mioflow-sc")).expanduser(),
        base_url="",
        registry={remote.name: remote.sha256},
        urls={remote.name: remote.url},
        retry_if_failed=_RETRIES,
    )
    # One of the servers refuses Python's default User-Agent.
    downloader = pooch.HTTPDownloader(
        progressbar=shows_progress(), headers={"User-Agent": "mioflow-sc"}, timeout=60
    )
    target = Path(cache.abspath, remote.name)
    try:
        cache.fetch(remote.name, processor=_follow_umask, downloader=downloader)
    except (OSError, ValueError) as error:
        if remote.sha256 and target.is_file() and pooch.file_hash(target) != remote.sha256:
            target.unlink()
        raise OSError(
            f"Could not download {remote.url} ({error}).\nFetch it yourself and save it as "
            f"{target}. The loaders of the paper's two studies also take it as path=."
        ) from error
    return target


def _follow_umask(name: str, action: str, cache: object) -> str:
    """Give a download the mode of any new file. pooch's is private, which breaks a shared cache."""
    if action != "fetch":
        with tempfile.TemporaryDirectory(dir=Path(name).parent) as scratch:
            Path(scratch, "new").touch()
            shutil.copymode(Path(scratch, "new"), name)
    return name


@contextmanager
def archive(remote: Remote, path: PathLike | None) -> Iterator[Path]:
    """Yield the user's file or the cached one, and drop the latter if it turns out damaged."""
    file = fetch(remote) if path is None else Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}. Get it from {remote.url}.")
    try:
        yield file
    except (*_DAMAGE, KeyError, OSError, ValueError) as error:
        if path is None and remote.sha256 is None and not _is_whole_tar(file):
            file.unlink()
        raise OSError(
            f"{file} is cut off, or is not the expected archive ({error}). "
            f"Get it from {remote.url}, and pass it as path=."
        ) from error


def _is_whole_tar(file: Path) -> bool:
    try:
        with tarfile.open(file) as folder:
            for member in folder:
                if member.name.endswith(".gz") and (packed := folder.extractfile(member)):
                    with gzip.open(packed) as stream:
                        while stream.read(2**24):
                            pass
            # tarfile stops at a damaged or missing header as it does at the closing zeros.
            folder.fileobj.seek(folder.offset)
            return folder.fileobj.read(tarfile.BLOCKSIZE) == bytes(tarfile.BLOCKSIZE)
    except _DAMAGE:
        return False
