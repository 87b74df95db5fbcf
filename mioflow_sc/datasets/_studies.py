"""The paper's two studies, as raw counts."""

from __future__ import annotations

import gzip
import re
import tarfile
import zipfile
from collections.abc import Callable, Mapping

import anndata as ad
import pandas as pd

from .._data.inputs.scanpy_calls import hashtags_of
from .._data.messages import info, listing
from .._read.cell_ranger import read_matrix
from .._read.joining import joined
from ._download import PathLike, Remote, archive

EMBRYOID_BODY = Remote(
    "https://data.mendeley.com/public-files/datasets/v6n743h5ng/files/"
    "b1865840-e8df-4381-8866-b04d57309e1d/file_downloaded",
    "embryoid_body/scRNAseq.zip",
    "f0f07b7b5b5bc04e61fbe0e553c1e202e940dd5332cb7ac25f5a27df0170db92",
)
EMBRYOID_DAYS = {
    "T0_1A": "Day 00-03",
    "T2_3B": "Day 06-09",
    "T4_5C": "Day 12-15",
    "T6_7D": "Day 18-21",
    "T8_9E": "Day 24-27",
}

AML = Remote(
    "https://ftp.ncbi.nlm.nih.gov/geo/series/GSE186nnn/GSE186305/suppl/GSE186305_RAW.tar",
    "aml/GSE186305_RAW.tar",
    None,
)
_UNTREATED = {"TP0_1": "GSM5643580_KF16_TP0_1", "TP0_2": "GSM5643581_KF16_TP0_2"}
_POOLS = {
    "POOL_1": ("GSM5643582_KF16_POOL_1", "GSM5643584_KF16_POOL_1_HTO"),
    "POOL_2": ("GSM5643583_KF16_POOL_2", "GSM5643585_KF16_POOL_2_HTO"),
}
_HASHTAG_DAYS: dict[str, dict[str, float | None]] = {
    "POOL_1": {"A0301": None, "A0302": None, "A0303": 2, "A0305": 2},
    "POOL_2": {"A0301": 5, "A0302": 5, "A0303": 7, "A0305": 7},
}


def embryoid_body(*, path: PathLike | None = None) -> ad.AnnData:
    """Load human embryoid bodies over 27 days (Moon et al. 2019, CC BY 4.0; 162 MB).

    The download has not been tested against the real server.

    Parameters
    ----------
    path
        The archive `scRNAseq.zip`, if you have fetched it yourself.

    Returns
    -------
    Sparse raw counts, with `obs["day"]`, `obs["sample"]` and `var["gene_ids"]`.
    :func:`~mioflow_sc.pp.recipe_moon19` prepares them as the paper does.
    """
    with archive(EMBRYOID_BODY, path) as file, zipfile.ZipFile(file) as folder:
        samples = {name: _read_10x(folder.read, f"scRNAseq/{name}/") for name in EMBRYOID_DAYS}
    adata = joined(samples)
    adata.obs["day"] = adata.obs["sample"].cat.rename_categories(EMBRYOID_DAYS)
    return adata


def aml(
    *,
    path: PathLike | None = None,
    hashtags: Mapping[str, Mapping[str, float | None]] | None = None,
) -> ad.AnnData:
    """Load mouse acute myeloid leukaemia under chemotherapy (Fennell et al. 2022, GSE186305).

    Pools are demultiplexed with scanpy's hashsolo. Doublets, cells without a hashtag and cells of
    vehicle-treated mice are left out. The download has not been tested against the real server.

    Parameters
    ----------
    path
        The archive `GSE186305_RAW.tar`, if you have fetched it yourself.
    hashtags
        Changes to the day of each pool's hashtags; `None` leaves a hashtag out. In `"POOL_1"`,
        A0301 and A0302 are vehicle, and A0303 and A0305 day 2. In `"POOL_2"`, A0301 and A0302 are
        day 5, and A0303 and A0305 day 7. Sources disagree on that pool; the other reading is
        `{"POOL_2": {"A0302": 7, "A0303": 5}}`.

    Returns
    -------
    Sparse raw counts, with `obs["day"]` (0 is before treatment), `obs["sample"]`, `obs["hashtag"]`
    and `var["gene_ids"]`.
    """
    days = {pool: dict(tags) for pool, tags in _HASHTAG_DAYS.items()}
    for pool, tags in (hashtags or {}).items():
        if pool not in days or not set(tags) <= set(days[pool]):
            raise ValueError(
                f"hashtags= takes the pools {listing(days)} and the tags {listing(days['POOL_1'])}."
            )
        days[pool].update(tags)

    with archive(AML, path) as file, tarfile.open(file) as folder:

        def read(name: str) -> bytes:
            member = folder.extractfile(f"{name}.gz")
            return gzip.decompress(member.read() if member else b"")

        samples = {name: _read_10x(read, f"{p}_") for name, p in _UNTREATED.items()}
        pools = {
            name: [_read_10x(read, f"{prefix}_") for prefix in prefixes]
            for name, prefixes in _POOLS.items()
        }
    for sample in samples.values():
        sample.obs = sample.obs.assign(hashtag="none", day=0.0)
    for name, (cells, tag_counts) in pools.items():
        samples[name] = _demultiplex(cells, tag_counts, days[name])
    adata = joined(samples)
    adata.obs["hashtag"] = adata.obs["hashtag"].astype("category")
    return adata


def _read_10x(read: Callable[[str], bytes], prefix: str) -> ad.AnnData:
    """Read a sample straight from an archive. Its hashtags' barcodes lack the '-1'."""
    sample = read_matrix(read, prefix)
    sample.obs_names = sample.obs_names.str.removesuffix("-1")
    return sample


def _demultiplex(
    cells: ad.AnnData, tag_counts: ad.AnnData, days: dict[str, float | None]
) -> ad.AnnData:
    barcodes = cells.obs_names.intersection(tag_counts.obs_names)
    names = [
        found[0] if (found := re.search(r"A030\d", f"{name} {identifier}")) else name
        for name, identifier in tag_counts.var["gene_ids"].items()
    ]
    counts = pd.DataFrame(tag_counts[barcodes].X.toarray(), barcodes, names)
    tags = hashtags_of(counts[list(days)])
    obs = pd.DataFrame({"hashtag": tags, "day": tags.map(days).astype(float)}).dropna()
    info(f"    kept {len(obs):,} of {cells.n_obs:,} cells: single, tagged and treated")
    kept = cells[obs.index].copy()
    kept.obs = obs
    return kept
