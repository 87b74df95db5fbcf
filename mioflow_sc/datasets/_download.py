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

PathLike = str | os.PathLike[str]

_ARCHIVE_ERRORS = (BadZipFile, gzip.BadGzipFile, tarfile.TarError, zlib.error, EOFError)
"""What the standard library raises for an archive that is damaged or cut off."""


@dataclass(frozen=True)
class Remote:
    """A file on a server, and its place in the cache."""

    url: str
    name: str
    """Its path within the cache."""
    sha256: str | None
    """Only a tar file may lack a checksum, as reading it through reveals damage."""


def fetch(remote: Remote) -> Path:
    """Return the cached file, and download it first if it is missing or fails its checksum."""
    import pooch

    cache = pooch.create(
        Path(os.environ.get("MIOFLOW_SC_CACHE") or pooch.os_cache("mioflow-sc")).expanduser(),
        base_url="",
        registry={remote.name: remote.sha256},
        urls={remote.name: remote.url},
        retry_if_failed=2,
    )
    # One of the servers refuses Python's default User-Agent.
    downloader = pooch.HTTPDownloader(
        progressbar=shows_progress(), headers={"User-Agent": "mioflow-sc"}, timeout=60
    )
    target = Path(cache.abspath, remote.name)
    try:
        cache.fetch(remote.name, processor=_follow_umask, downloader=downloader)
    except (OSError, ValueError) as error:
        # pooch caches only whole downloads, but keeps a corrupt file that it could not replace.
        if remote.sha256 and target.is_file() and pooch.file_hash(target) != remote.sha256:
            target.unlink()
        raise OSError(
            f"Could not download {remote.url} ({error}).\nFetch it yourself and save it as "
            f"{target}. The loaders of the paper's two studies also take it as path=."
        ) from error
    return target


def _follow_umask(name: str, action: str, cache: object) -> str:
    """Give a download the mode of any new file. pooch's is private, which breaks a shared cache."""
    if action != "fetch":  # pooch's word for a file that was in the cache already.
        # Python cannot read the umask without setting it, so a new file shows the mode.
        with tempfile.TemporaryDirectory(dir=Path(name).parent) as scratch:
            Path(scratch, "new").touch()
            shutil.copymode(Path(scratch, "new"), name)
    return name


@contextmanager
def archive(remote: Remote, path: PathLike | None) -> Iterator[Path]:
    """Yield the user's file or the cached one, and explain any failure to read it.

    A damaged file in the cache is deleted, so that the next call downloads it again.
    """
    file = fetch(remote) if path is None else Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}. Get it from {remote.url}.")
    try:
        yield file
    except (*_ARCHIVE_ERRORS, KeyError, OSError, ValueError) as error:
        # The error may have another cause, and then a large download must not be lost.
        if path is None and remote.sha256 is None and not _is_whole_tar(file):
            file.unlink()
        raise OSError(
            f"{file} is cut off, or is not the expected archive ({error}). "
            f"Get it from {remote.url}, and pass it as path=."
        ) from error


def _is_whole_tar(file: Path) -> bool:
    """Whether a tar file, and each gzip file in it, can be read to its end."""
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
    except _ARCHIVE_ERRORS:
        return False
