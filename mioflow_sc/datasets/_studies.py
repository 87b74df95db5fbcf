"""Public time courses, each downloaded once and then read from the cache."""

from __future__ import annotations

import gzip
import re
import tarfile
import zipfile
from collections.abc import Callable, Mapping
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData, read_h5ad
from scipy import sparse

from .._anndata import keys
from .._anndata.scanpy_calls import hashtags_of
from .._io import r_objects
from .._io.common import Reading
from .._io.join import joined_samples
from .._io.matrix_market import read_matrix
from .._io.r_cells import read_rds
from .._utils.messages import info, listing
from ._download import PathLike, Remote, archive, fetch

_GITHUB = "https://raw.githubusercontent.com"
"""The server of the small studies."""
_GITHUB_FOLDERS = {
    "chu2016": "hmatsu1226/SCODE/d481cd807b9b44e8148d540cdac15cbcae159478/data3",
    "semrau2017": "eliasventre/CardamomOT/6b59c275f863e9298db96d1dfc7d209d282cc2d2"
    "/experimental_datasets/Semrau/Data",
    "eb_pca5": "BasisResearch/wasserstein-residuals/70e098c7250e1f8ff2994bbce750a449d932bc25"
    "/data/RNA_PCA_5",
    "packer2019": "cole-trapnell-lab/monocle3/1336cc97d053d46322148947a3375e2beb2f8652"
    "/inst/extdata/worm_embryo",
    "dusp1": "MunskyGroup/SSIT/d214ae13ec7c1bbd86c104f4c29570de87e9b74a"
    "/WorkSpace/Dusp1Modeling_June2025/RonData062025",
    "termeg2025": "Hellmann-Lab/CroCoNet/c0bbc8a98747f33d2dfdd4251129c277df2ea502/data",
    "worm_sampled": "bingyuan-zhang/pie/6c6f3239fbd6f8d036b7359fe8f457930f7c0d88/Celegans/results",
    "eb_markers": "KrishnaswamyLab/krishnaswamy-lab-site/237d77a23a4ee45e439c54f56ece20ff3a109fcc"
    "/static/data",
    "kouno2013": "JohnReid/DeLorean/f674d0739a670ab7846714f194ed84ef045b3dc7/data",
}
"""The repository, commit and folder of each small study."""
_EB_CLUSTERS_FOLDER = "KrishnaswamyLab/PHATE/5a736ec52a20deb92aeeafde6b7ceabcdf91f188/data"
"""The clusters of the embryoid bodies are in another repository than their markers."""
_CHECKSUMS = dict(
    map(str.split, files(__package__).joinpath("checksums.txt").read_text("ascii").splitlines())
)
"""The SHA-256 of each of their files, by its path in the cache."""

EMBRYOID_BODY = Remote(
    "https://data.mendeley.com/public-files/datasets/v6n743h5ng/files/"
    "b1865840-e8df-4381-8866-b04d57309e1d/file_downloaded",
    "embryoid_body/scRNAseq.zip",
    "f0f07b7b5b5bc04e61fbe0e553c1e202e940dd5332cb7ac25f5a27df0170db92",
)
"""The raw counts of Moon et al. (2019), on Mendeley Data."""
_EMBRYOID_DAYS = {
    "T0_1A": "Day 00-03",
    "T2_3B": "Day 06-09",
    "T4_5C": "Day 12-15",
    "T6_7D": "Day 18-21",
    "T8_9E": "Day 24-27",
}
"""The days of each sample, by its folder in that archive."""

AML = Remote(
    "https://ftp.ncbi.nlm.nih.gov/geo/series/GSE186nnn/GSE186305/suppl/GSE186305_RAW.tar",
    "aml/GSE186305_RAW.tar",
    None,
)
"""The raw counts of Fennell et al. (2022), on GEO."""
_AML_UNTREATED = {"TP0_1": "GSM5643580_KF16_TP0_1", "TP0_2": "GSM5643581_KF16_TP0_2"}
"""The prefix in that archive of each sample from before the treatment."""
_AML_POOLS = {
    "POOL_1": ("GSM5643582_KF16_POOL_1", "GSM5643584_KF16_POOL_1_HTO"),
    "POOL_2": ("GSM5643583_KF16_POOL_2", "GSM5643585_KF16_POOL_2_HTO"),
}
"""The prefixes of each later pool's genes and of its hashtags."""
_AML_HASHTAG_DAYS: dict[str, dict[str, float | None]] = {
    "POOL_1": {"A0301": None, "A0302": None, "A0303": 2, "A0305": 2},
    "POOL_2": {"A0301": 5, "A0302": 5, "A0303": 7, "A0305": 7},
}
"""The day of each pool's hashtags, or `None` for vehicle. `aml` tells of another reading."""


def _file(study: str, name: str, folder: str | None = None) -> Path:
    """Return the cached file of a small study."""
    cached = f"{study}/{name}"
    url = f"{_GITHUB}/{folder or _GITHUB_FOLDERS[study]}/{name}"
    return fetch(Remote(url, cached, _CHECKSUMS[cached]))


def _numbered_obs(columns: dict[str, object]) -> pd.DataFrame:
    """Return `obs` for a study whose cells have no names."""
    return pd.DataFrame(columns).rename(index="cell_{}".format)


def chu2016() -> AnnData:
    """Load human embryonic stem cells that become definitive endoderm (Chu et al. 2016).

    Returns
    -------
    Log expression of 100 transcription factors in 758 cells, as prepared for SCODE, with hours in
    `obs["time"]`.
    """
    values = np.loadtxt(_file("chu2016", "data.txt"), dtype=np.float32).T
    genes = _file("chu2016", "tf.txt").read_text().split()
    hours = np.loadtxt(_file("chu2016", "time.txt"), usecols=0)
    return AnnData(values.copy(), obs=_numbered_obs({"time": hours}), var=pd.DataFrame(index=genes))


def semrau2017() -> AnnData:
    """Load mouse embryonic stem cells under retinoic acid (Semrau et al. 2017).

    Returns
    -------
    Counts of 41 genes in 2,449 cells, as prepared for CardamomOT, with hours in `obs["time"]` and
    that source's labels in `obs["cell_type"]`.
    """
    source = read_h5ad(_file("semrau2017", "data.h5ad"))
    obs = source.obs[["time", "cell_type"]].astype({"time": float, "cell_type": "category"})
    return AnnData(source.X, obs=obs, var=source.var[[]])


def embryoid_body_pcs() -> AnnData:
    """Load five principal components of the embryoid bodies (Moon et al. 2019).

    Returns
    -------
    16,819 cells without genes: standardised components in `obsm["X_pca"]`, and `obs["day"]`.
    """
    components = np.load(_file("eb_pca5", "data.npy")).astype(np.float32)
    samples = np.load(_file("eb_pca5", "sample_labels.npy")).astype(int)
    days = pd.Categorical.from_codes(samples, list(_EMBRYOID_DAYS.values()))
    return AnnData(obs=_numbered_obs({"day": days}), obsm={keys.PCA: components})


def embryoid_body_markers() -> AnnData:
    """Load the embryoid bodies of the MIOFlow paper, in 61 marker genes (Moon et al. 2019).

    The genes are too few and too sparse to fit on, so the cells come with five principal components
    of all genes. Those are from another source, which names no cells and lacks two. We joined them
    by their order, which agrees with the layout, and leave out 72 cells for which that is unsure.

    Returns
    -------
    Square roots of normalised counts in 16,749 cells. `obs` has the `day`, its middle as `time`,
    and as `cell_type` the authors' 30 unnamed clusters, which 520 cells lack. `obsm["X_phate"]` is
    the authors' layout, and `obsm["X_pca"]` holds the standardised components.
    """
    layout = pd.read_json(_file("eb_markers", "eb_2018_phate_old.json"))
    names = [name.split("/")[1] for name in _CHECKSUMS if "/eb_2018_counts_" in name]
    genes = pd.concat([pd.read_json(_file("eb_markers", name)) for name in names], axis=1)

    # This table names no day, but is sorted by barcode within each.
    clusters = pd.read_csv(
        _file("eb_markers", "EB_clusters.csv", _EB_CLUSTERS_FOLDER), names=["barcode", "number"]
    )
    barcodes = clusters["barcode"].to_numpy(str)
    days = np.array(list(_EMBRYOID_DAYS.values()))
    cluster_days = days[np.r_[0, np.cumsum(barcodes[1:] < barcodes[:-1])]]
    clusters.index = clusters["barcode"] + "_" + cluster_days
    labels = pd.Categorical(clusters["number"].reindex(layout.index).astype("Int64"))
    obs = pd.DataFrame(
        {
            "time": 1.5 + 6.0 * layout["time_idx"],
            "day": pd.Categorical(layout["samples"], days),
            "cell_type": labels.rename_categories("cluster_{}".format),
        }
    )

    # The two cells that the components lack are somewhere in these rows of the second sample.
    first = np.count_nonzero(layout["time_idx"] == 0) + 1770
    kept = np.delete(np.arange(len(obs)), np.s_[first : first + 72])
    components = np.delete(embryoid_body_pcs().obsm[keys.PCA], np.s_[first : first + 70], axis=0)
    return AnnData(
        genes.to_numpy(np.float32)[kept],
        obs=obs.iloc[kept].copy(),
        var=pd.DataFrame(index=genes.columns),
        obsm={keys.PCA: components, keys.PHATE: layout[["P1", "P2"]].to_numpy(np.float32)[kept]},
        # Square roots can be as large as counts, and must not be logged.
        uns={keys.SQUARE_ROOT: {"sample_key": "day", "n_comps": components.shape[1]}},
    )


def kouno2013() -> AnnData:
    """Load THP-1 leukaemia cells that PMA turns into macrophages (Kouno et al. 2013).

    The file is that of the DeLorean package.

    Returns
    -------
    Levels of 45 transcription factors in 960 cells, by qPCR on a log scale, with hours in
    `obs["time"]`.
    """
    objects = r_objects.load_workspace(_file("kouno2013", "KounoDeLorean.rda"))
    levels = objects["kouno.expr"]
    hours = objects["kouno.cell.meta"].items["obstime"].numbers
    return AnnData(
        np.ascontiguousarray(levels.numbers.T, dtype=np.float32),
        obs=pd.DataFrame({"time": hours}, pd.Index(levels.names(1))),
        var=pd.DataFrame(index=pd.Index(levels.names(0))),
    )


def packer2019() -> AnnData:
    """Load sensory neurons of worm embryos, and their progenitors (Packer et al. 2019).

    The files on *C. elegans* are those of Monocle 3.

    Returns
    -------
    Raw counts of 10,000 genes in 1,805 cells. `obs["embryo.time.bin"]` holds the minutes of
    development, which the authors estimated from expression, and `obs["cell.type"]` their labels.
    """
    matrix, cells, genes = (
        r_objects.load(_file("packer2019", f"worm_embryo_{name}.rds"))
        for name in ("expression_matrix", "coldata", "rowdata")
    )
    obs = r_objects.as_table(cells, pd.Index(cells.slots["rownames"].strings))
    obs = obs[["embryo.time.bin", "embryo.time", "cell.type", "lineage", "time.point", "batch"]]
    for name in obs.columns.drop("embryo.time"):
        labels = obs[name].astype("category").cat.remove_unused_categories()
        obs[name] = labels.cat.rename_categories(str)
    symbols = pd.Index(genes.items["gene_short_name"].column()).astype(str)
    var = r_objects.as_table(genes, symbols)
    return AnnData(r_objects.as_matrix(matrix), obs=obs, var=var[["id"]].astype(str))


def worm_sampled() -> AnnData:
    """Load the ciliated neurons of worm embryos, by when they were sampled (Packer et al. 2019).

    Each sample spans hours of development, so it holds progenitors and mature cells side by side.
    The files on *C. elegans* are those of the PIE package.

    Returns
    -------
    Raw counts of 861 genes in 4,591 cells. `obs` has the `time` of the sample in minutes, its
    `batch`, the authors' `cell_type` where they gave one, and the `age` that they estimated from
    the cell's expression.
    """
    genes = r_objects.load(_file("worm_sampled", "global_mapped_genes.rds"))
    counts = genes.items["inputs_enrich_test"].items["exp"]
    cells = r_objects.load(_file("worm_sampled", "global_meta.rds"))
    table = r_objects.as_table(cells, pd.Index(cells.slots["rownames"].strings))
    batches = table["batch"].astype(str)
    types = table["cell.type"].astype(object)
    obs = pd.DataFrame(
        {
            "time": batches.str.extract(r"(\d+)_minutes", expand=False).astype(float),
            "batch": batches,
            "cell_type": types.mask(types == "Unknown"),
            "age": table["embryo.time"].astype(float),
        }
    )
    # The other batches mix embryos of all ages.
    timed = obs["time"].notna().to_numpy()
    return AnnData(
        sparse.csr_matrix(counts.numbers[timed], dtype=np.float32),
        obs=obs[timed].astype({"batch": "category", "cell_type": "category"}),
        var=pd.DataFrame(index=pd.Index(counts.names(1))),
    )


def dusp1() -> AnnData:
    """Load DUSP1 transcripts under four doses of dexamethasone, counted by smFISH (Munsky group).

    Returns
    -------
    log(1 + x) of the spots in the nucleus and in the cytoplasm, and of the transcription sites, in
    13,844 cells. `obs` has the `time` in minutes, the `dose` and the `replicate`. The cells of
    "0 nM" are those of time 0, which start every dose.
    """
    table = pd.read_csv(_file("dusp1", "ssit_gated_Jun19.csv"))
    # These three replicates were sampled at one time after the start only.
    table = table[~table["replica"].isin(["G", "H", "I"])]
    obs = {
        "time": table["time"].to_numpy(float),
        "dose": pd.Categorical(table["dex_conc"]).rename_categories("{:g} nM".format),
        "replicate": pd.Categorical(table["replica"]),
    }
    spots = table[["num_nuc_spots", "num_cyto_spots", "num_ts"]].to_numpy(np.float32)
    var = pd.DataFrame(index=["DUSP1_nuclear", "DUSP1_cytoplasmic", "DUSP1_sites"])
    return AnnData(np.log1p(spots), obs=_numbered_obs(obs), var=var)


def termeg2025() -> AnnData:
    """Load stem cells of three primates that become neural progenitors (Térmeg et al. 2025).

    The file is the example of CroCoNet.

    Returns
    -------
    Raw counts of 300 selected genes in 900 cells. `obs` has the `time` in days, the `species`, the
    cell `line`, of which there are nine, the authors' `cell_type`, and `n_umi`, the total of all
    genes. Each line lacks up to two of the six days.
    """
    source = read_rds(_file("termeg2025", "sce.rda"), Reading())
    obs = source.obs.rename(columns={"day": "time", "replicate": "line", "n_UMIs": "n_umi"})
    obs = obs[["time", "species", "line", "cell_type", "n_umi"]]
    return AnnData(source.X, obs.astype({"time": str}).astype({"time": float}), source.var[[]])


def embryoid_body(*, path: PathLike | None = None) -> AnnData:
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
        samples = {name: _read_10x(folder.read, f"scRNAseq/{name}/") for name in _EMBRYOID_DAYS}
    adata = joined_samples(samples, Reading())
    adata.obs["day"] = adata.obs["sample"].cat.rename_categories(_EMBRYOID_DAYS)
    return adata


def aml(
    *,
    path: PathLike | None = None,
    hashtags: Mapping[str, Mapping[str, float | None]] | None = None,
) -> AnnData:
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
    days = {pool: dict(tags) for pool, tags in _AML_HASHTAG_DAYS.items()}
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

        samples = {name: _read_10x(read, f"{prefix}_") for name, prefix in _AML_UNTREATED.items()}
        pools = {
            name: [_read_10x(read, f"{prefix}_") for prefix in prefixes]
            for name, prefixes in _AML_POOLS.items()
        }
    for sample in samples.values():
        sample.obs = sample.obs.assign(hashtag="none", day=0.0)
    for name, (cells, tag_counts) in pools.items():
        samples[name] = _demultiplex(cells, tag_counts, days[name])
    adata = joined_samples(samples, Reading())
    adata.obs["hashtag"] = adata.obs["hashtag"].astype("category")
    return adata


def _read_10x(read: Callable[[str], bytes], prefix: str) -> AnnData:
    """Read a sample straight from an archive."""
    sample = read_matrix(read, f"{prefix}matrix.mtx", Reading())
    # The barcodes of hashtags lack this suffix, and must match those of the cells.
    sample.obs_names = sample.obs_names.str.removesuffix("-1")
    return sample


def _demultiplex(cells: AnnData, tag_counts: AnnData, days: dict[str, float | None]) -> AnnData:
    """Return the cells of a pool that have a single hashtag with a day, and put both in `obs`."""
    barcodes = cells.obs_names.intersection(tag_counts.obs_names)
    # A hashtag's number may be in the feature's name or in its identifier.
    names = [
        match[0] if (match := re.search(r"A030\d", f"{name} {identifier}")) else name
        for name, identifier in tag_counts.var["gene_ids"].items()
    ]
    counts = pd.DataFrame(tag_counts[barcodes].X.toarray(), barcodes, names)
    tags = hashtags_of(counts[list(days)])
    obs = pd.DataFrame({"hashtag": tags, "day": tags.map(days).astype(float)}).dropna()
    info(f"    kept {len(obs):,} of {cells.n_obs:,} cells: single, tagged and treated")
    kept = cells[obs.index].copy()
    kept.obs = obs
    return kept
