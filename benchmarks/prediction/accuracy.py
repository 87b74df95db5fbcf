"""Error and fit time on hidden time points, for mioflow-sc and its peers.

The scores of every run are kept, so `--methods mioflow_sc` renews ours alone. The authors' package
takes minutes per fit, and runs on eb_pca5 only.
"""

from __future__ import annotations

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.common.paths import RESULTS
from benchmarks.common.scores import hidden_times
from benchmarks.common.studies import available, load
from benchmarks.common.tables import save
from benchmarks.prediction.predictors import METHODS

REAL = [
    "chu2016",
    "cite_pca50",
    "eb_pca5",
    "eb_pca100",
    "emt",
    "hematopoiesis",
    "kouno2013",
    "packer2019",
    "semrau2017",
]
NAMES = {
    "mioflow_sc": "mioflow-sc",
    "ot": "Exact transport",
    "otcfm": "OT-CFM",
    "previous": "Previous time point",
    "upstream": "Authors' package",
    "upstream_no_autoencoder": "Authors' package, no autoencoder",
}
USUAL = list(NAMES)[:4]
METRICS = {"w1": "W1", "energy": "Energy distance"}
RUNS = RESULTS / "accuracy_runs.csv"


def run(method: str, data: list[str], seeds: int) -> None:
    rows = []
    for name in data:
        for seed in range(seeds if method in ("mioflow_sc", "otcfm") else 1):
            means = hidden_times(load(name), METHODS[method], seed).mean()
            rows.append({"data": name, "method": method, "seed": seed, **means})
            print(*rows[-1].values(), flush=True)
    runs = pd.DataFrame(rows)
    if RUNS.exists():
        kept = pd.read_csv(RUNS).query("method != @method or data not in @data")
        runs = pd.concat([kept, runs])
    runs.sort_values(["data", "method", "seed"]).to_csv(RUNS, index=False, float_format="%.5g")


def tabulate(means: pd.DataFrame) -> None:
    for metric in METRICS:
        table = means[metric].unstack()[USUAL]
        ratios = table["mioflow_sc"] / table.drop(columns="mioflow_sc").min(axis=1)
        table = table.rename(columns=NAMES).assign(**{"Ratio to best peer": ratios})
        table.loc["Geometric mean", "Ratio to best peer"] = np.exp(np.log(ratios).mean())
        save(table.reset_index(names="Data"), f"accuracy_{metric}")
    table = means.loc["eb_pca5"].rename(index=NAMES, columns=METRICS | {"fit_seconds": "Fit (s)"})
    save(table.reset_index(names="Method"), "accuracy_eb_pca5")


def plot(means: pd.DataFrame) -> None:
    """Draw eb_pca5, on which all methods were run."""
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    for panel, (metric, label) in zip(axes, METRICS.items(), strict=True):
        for method, row in means.loc["eb_pca5"].iterrows():
            # These two fit nothing, and do their work when they are asked to predict.
            if method in ("ot", "previous"):
                style = "--" if method == "ot" else ":"
                panel.axhline(row[metric], color="0.4", ls=style, lw=1, label=NAMES[method])
            else:
                panel.scatter(row["fit_seconds"], row[metric], s=60, label=NAMES[method], zorder=3)
        panel.set(xscale="log", xlabel="seconds per fit", ylabel=label)
        panel.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(RESULTS / "accuracy.png", dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", choices=NAMES, default=list(NAMES))
    parser.add_argument("--data", nargs="+", choices=REAL, default=REAL)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    data = available(arguments.data)
    for method in arguments.methods:
        if chosen := [name for name in data if method in USUAL or name == "eb_pca5"]:
            run(method, chosen, arguments.seeds)
    means = pd.read_csv(RUNS).drop(columns="seed").groupby(["data", "method"]).mean()
    tabulate(means)
    plot(means)


if __name__ == "__main__":
    main()
