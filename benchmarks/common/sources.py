"""Studies that other projects' repositories hold in a reduced form, and how to read their files.

The layouts are those that the repositories' own code and text show. These downloads have not been
run against the server, and the files' checksums are not known. So each study is checked after it is
read, against a checksum of the values that our results were measured on.
"""

from __future__ import annotations

import hashlib
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import rdata

from mioflow_sc.datasets._download import Remote, fetch

_FOLDERS = {
    "DeepRUOT": "zhenyiizhang/DeepRUOT/29e94d6684baf64963d16265214a788e4244f85e/data",
    "GraphFP": "QiJiang-QJ/GraphFP/d7eb54d23016be2d2a6d19be43ef84a41082556b/Data",
    "LightSB": "ngushchin/LightSB/acb2e250c16b32252ab460358d354700be71385c/data",
    "NLSB": "take-koshizuka/NLSB/2a0228f9545064eabf225fb76eb7ff219e0b5874/data",
    "scdiff2": "phoenixding/scdiff2/08a5f18b7db4fc005bd8085eb6d4f28145385b94/example/example_out",
}
"""The repository, commit and folder of each source."""
CORTEX_TYPES = ["Neurons", "Young_Neurons", "APs_RPs", "IPs", "APs_RPs", "Young_Neurons", "IPs"]
"""The types of GraphFP's clusters 1 to 7."""


def _file(source: str, name: str) -> Path:
    url = f"https://raw.githubusercontent.com/{_FOLDERS[source]}/{name}"
    return fetch(Remote(url, f"{source}/{name}", None))


def _cells(values: np.ndarray, times: np.ndarray, **columns: pd.Categorical) -> ad.AnnData:
    obs = pd.DataFrame({"time": np.asarray(times, float), **columns}).rename(index=str)
    return ad.AnnData(np.asarray(values, np.float32), obs)


def _deep_ruot(name: str) -> ad.AnnData:
    table = pd.read_csv(_file("DeepRUOT", name))
    return _cells(table.drop(columns="samples"), table["samples"])


def _cite_pca50() -> ad.AnnData:
    days = [2, 3, 4, 7]
    samples = [np.load(_file("LightSB", f"full_cite_pcas_50_day_{day}.npy")) for day in days]
    return _cells(np.concatenate(samples), np.repeat(days, list(map(len, samples))))


def _eb_pca100() -> ad.AnnData:
    parts = [dict(np.load(_file("NLSB", f"{name}_rna.npz"))) for name in ("val", "test")]
    windows = np.concatenate([part["ts"].ravel() for part in parts])
    # A window lasts three days, and they start six days apart.
    return _cells(np.concatenate([part["X"] for part in parts]), 1.5 + 6 * windows)


def _treutlein2014() -> ad.AnnData:
    source = ad.read_h5ad(_file("scdiff2", "example.E.h5ad"))
    labels = source.obs["label"].astype(object).fillna("NA").replace("NA", "progenitor")
    days = source.obs["time"].astype(float) + 0.5
    return _cells(source.to_df(), days, cell_type=pd.Categorical(labels))


def _yuzwa2017() -> ad.AnnData:
    table = rdata.read_rda(_file("GraphFP", "Data.RData"))["Data"]
    types = pd.Categorical(np.take(CORTEX_TYPES, table["celltype"].astype(int) - 1))
    days = table["timepoint"].astype(float) + 0.5
    return _cells(table[["tSNE_1", "tSNE_2"]], days, cell_type=types)


SOURCES = {
    "cite_pca50": (_cite_pca50, "d7365f1b8792907f"),
    "eb_pca100": (_eb_pca100, "30afc47143122348"),
    "emt": (lambda: _deep_ruot("emt.csv"), "977f299c63fc32bf"),
    "hematopoiesis": (lambda: _deep_ruot("mouse_hematopoiesis.csv"), "66c58e72ddaaf5fa"),
    "treutlein2014": (_treutlein2014, "e9403f7bf656815f"),
    "yuzwa2017": (_yuzwa2017, "cf77e4f508012618"),
}
"""The reader of each study, and its `checksum`."""


def checksum(adata: ad.AnnData) -> str:
    """Return a digest of the cells' values, times and types, in any order of the cells."""
    labels = adata.obs.filter(["time", "cell_type"]).astype(str).agg(" ".join, axis=1)
    values = adata.to_df().to_numpy("<f4")
    rows = [label.encode() + row.tobytes() for label, row in zip(labels, values, strict=True)]
    return hashlib.sha256(b"".join(sorted(rows))).hexdigest()[:16]


def downloaded(name: str) -> ad.AnnData:
    read, expected = SOURCES[name]
    adata = read()
    if checksum(adata) != expected:
        raise OSError(f"The files of {name} do not hold the values that were measured.")
    return adata
