"""Small made-up archives in the layout of the paper's two studies. They hold no real data."""

import gzip
import io
import tarfile
import zipfile

import numpy as np
from scipy import sparse
from scipy.io import mmwrite

EB_SAMPLES = ["T0_1A", "T2_3B", "T4_5C", "T6_7D", "T8_9E"]
EB_GENES = ["HAND2", "ONECUT2", "MAP2", "DCX", "MT-CO1", "TWIN", "TWIN"]
AML_GENES = ["Slpi", "Myb", "B2m", "mt-Co1"]
TAGS = ["A0301", "A0302", "A0303", "A0305"]
N_CELLS = 120


def _counts(stage, rng):
    rises = rng.random((N_CELLS, 1)) * stage / 4
    return rng.poisson(
        8 * np.exp(rises * np.sin(np.arange(1, 251))) * rng.uniform(0.5, 2, (N_CELLS, 1))
    )


def _files(counts, features, barcodes, features_name):
    mmwrite(matrix := io.BytesIO(), sparse.coo_matrix(counts.T))
    return {
        "matrix.mtx": matrix.getvalue(),
        f"{features_name}.tsv": "".join(f"{line}\n" for line in features).encode(),
        "barcodes.tsv": "".join(f"{code}\n" for code in barcodes).encode(),
    }


def _features(names):
    names = [*names, *(f"G{i}" for i in range(250 - len(names)))]
    return [f"ID{i}\t{name}" for i, name in enumerate(names)]


BARCODES = [f"CELL{i}-1" for i in range(N_CELLS)]


def embryoid_counts(stage):
    return _counts(stage, np.random.default_rng(stage))


def embryoid_archive():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for stage, sample in enumerate(EB_SAMPLES):
            files = _files(embryoid_counts(stage), _features(EB_GENES), BARCODES, "genes")
            for name, content in files.items():
                archive.writestr(f"scRNAseq/{sample}/{name}", content)
    return data.getvalue()


def _hashtags(rng):
    """Cell i carries tag i % 4. Cell 0 is a doublet, cell 1 is missing, and order is reversed."""
    counts = rng.poisson(rng.gamma(10, 1, (N_CELLS, 7)))
    counts[np.arange(N_CELLS), np.array([0, 1, 2, 4])[np.arange(N_CELLS) % 4]] += rng.poisson(
        rng.gamma(10, 60, N_CELLS)
    )
    counts[0, 1] += 600
    names = [*(f"A030{i}-GTCAACTC" for i in range(1, 7)), "unmapped"]
    kept = np.delete(np.arange(N_CELLS), 1)[::-1]
    return _files(counts[kept], names, [f"CELL{i}" for i in kept], "features")


def aml_archive():
    rng = np.random.default_rng(0)
    prefixes = ["GSM5643580_KF16_TP0_1", "GSM5643581_KF16_TP0_2"]
    prefixes += ["GSM5643582_KF16_POOL_1", "GSM5643583_KF16_POOL_2"]
    samples = {
        prefix: _files(_counts(stage, rng), _features(AML_GENES), BARCODES, "features")
        for stage, prefix in enumerate(prefixes)
    }
    samples["GSM5643584_KF16_POOL_1_HTO"] = _hashtags(rng)
    samples["GSM5643585_KF16_POOL_2_HTO"] = _hashtags(rng)
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for prefix, files in samples.items():
            for name, content in files.items():
                member, packed = tarfile.TarInfo(f"{prefix}_{name}.gz"), gzip.compress(content)
                member.size = len(packed)
                archive.addfile(member, io.BytesIO(packed))
    return data.getvalue()
