"""The paper's hold-out tables and ablations, with its settings and with our defaults."""

from __future__ import annotations

import argparse
import contextlib
import io
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import mioflow_sc as mf
from benchmarks.common.studies import available, load
from benchmarks.common.tables import save

SEEDS = range(3)
FILES = {"petal": "petal", "dyngen": "dyngen", "eb": "eb_pca100"}
MMD_SCALES = {"petal": [0.1, 0.5], "dyngen": [0.1, 0.5], "eb": 1500}
METRICS = {
    "w1": "W1",
    "mmd_gaussian": "MMD (G)",
    "mmd_mean": "MMD (M)",
    "nn_mean": "1-NN, mean",
    "nn_quartile": "1-NN, quartile",
}
PAPER, DEFAULTS, BASELINE = "Paper's settings", "Our defaults", "Baseline"

# W1 at each hidden time, from tables 1 and 2 of Huguet et al. (2022) and their supplement.
QUOTED = {
    "petal": {
        "MIOFlow": [0.090, 0.170, 0.200, 0.218],
        "TrajectoryNet": [0.181, 0.379, 0.347, 0.264],
        "DSB": [0.199, 0.310, 0.260, 0.441],
        BASELINE: [0.221, 0.231, 0.241, 0.250],
    },
    "dyngen": {
        "MIOFlow": [0.783, 0.509, 1.787, 1.450],
        "TrajectoryNet": [1.499, 1.797, 2.953, 2.185],
        "DSB": [2.051, 0.767, 2.699, 2.823],
        BASELINE: [1.388, 1.828, 2.198, 2.221],
    },
    "eb": {
        "MIOFlow": [25.744, 32.227],
        "Gaussian kernel": [26.318, 32.963],
        "No autoencoder": [29.243, 35.709],
        BASELINE: [33.415, 35.319],
    },
}


def variants(study: str) -> dict[str, dict]:
    """Return the paper's settings, and the changes to them that are compared."""
    paper = mf.paper_settings(study, holdout=True)

    def changed(part: str, **values) -> dict:
        return paper | {part: replace(paper[part], **values)}

    other = "gaussian" if study == "eb" else "alpha_decay"
    name = "Gaussian kernel" if study == "eb" else "Alpha-decay kernel"
    no_density = changed("training", density_weight=0)
    in_embedding = replace(paper["geometry"], space="latent")
    # These show why the paper's settings lose a branch of Dyngen.
    pairs = {
        "No autoencoder, no density loss": no_density | {"geometry": None},
        "Flow in the embedding": paper | {"geometry": in_embedding},
        "Flow in the embedding, no density loss": no_density | {"geometry": in_embedding},
    }
    return {
        PAPER: paper,
        "No autoencoder": paper | {"geometry": None},
        name: changed("geometry", kernel=other, epsilon=None),
        "No density loss": no_density,
        **(pairs if study == "dyngen" else {}),
        "Neural SDE": changed("dynamics", solver="sde"),
        DEFAULTS: {},
        "Our defaults, no autoencoder": {"geometry": None},
    }


@cache
def scores(study: str, variant: str, place: int) -> pd.DataFrame:
    """Hide the time point at `place`, from 0, and return each method's mean over the seeds."""
    adata = load(FILES[study])
    options = variants(study)[variant] | {"use_rep": "X_ref", "mmd_scales": MMD_SCALES[study]}
    if (study, variant, place) == ("dyngen", PAPER, 4):
        # For this time the paper has 5 local and 10 global epochs, of 20 steps each.
        options["training"] = replace(options["training"], local_steps=100, global_steps=200)
    hidden = np.unique(adata.obs["time"])[place]
    with contextlib.redirect_stdout(io.StringIO()):
        runs = [mf.tl.validate(adata, "time", hide=hidden, rng=s, **options) for s in SEEDS]
    means = pd.concat(runs).groupby("method")[list(METRICS)].mean()
    print(study, variant, hidden, means.loc["mioflow", "w1"], flush=True)
    return means


def holdout(study: str) -> None:
    places = [1, 2] if study == "eb" else [1, 2, 3, 4]
    measured = {PAPER: (PAPER, "mioflow"), DEFAULTS: (DEFAULTS, "mioflow")}
    if study == "eb":
        measured |= {name: (name, "mioflow") for name in ("Gaussian kernel", "No autoencoder")}
    measured[BASELINE] = (DEFAULTS, "paper_baseline")
    ours = {
        name: [scores(study, variant, place).loc[method, "w1"] for place in places]
        for name, (variant, method) in measured.items()
    }
    times = [f"t={place + 1}" for place in places]
    parts = []
    for source, rows in (("quoted", QUOTED[study]), ("measured", ours)):
        w1 = pd.DataFrame(rows, times).T
        both = w1.add_prefix("W1, ").join((w1 / w1.loc[BASELINE]).add_prefix("Ratio, "))
        parts.append(both.rename(index=lambda name, source=source: f"{name} ({source})"))
    save(pd.concat(parts).reset_index(names="Method"), f"paper_{study}")


def ablations(study: str) -> None:
    """Compare all variants at t=2, the first time that can be hidden."""
    rows = {name: scores(study, name, 1).loc["mioflow"] for name in variants(study)}
    rows[BASELINE] = scores(study, DEFAULTS, 1).loc["paper_baseline"]
    table = pd.DataFrame(rows).T.rename(columns=METRICS)
    save(table.reset_index(names="Method"), f"paper_{study}_ablations")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=FILES, default=list(FILES))
    for study in parser.parse_args().studies:
        if available([FILES[study]]):
            holdout(study)
            ablations(study)


if __name__ == "__main__":
    main()
