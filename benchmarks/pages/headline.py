"""The README's figures, taken from the manual's tables."""

from __future__ import annotations

import textwrap

from benchmarks.common.tables import read, write

OURS = "mioflow-sc"
TIE = 0.02
"""A ratio of errors that is this close to 1 is called a tie. A convention."""
SMALL_GAIN = 0.1
"""A forecast that removes less than this share of the error gains little. A convention."""


def comparison(ratio: float) -> str:
    """Return the verb for our error over a peer's."""
    if abs(ratio - 1) <= TIE:
        return "ties with"
    return "beats" if ratio < 1 else "loses to"


def gain(ratio: float) -> str:
    """Return the words for a forecast's error over that of standing still."""
    if abs(ratio - 1) <= TIE:
        return "gain nothing"
    if ratio > 1:
        return "do harm"
    return "gain little" if ratio > 1 - SMALL_GAIN else "help"


def accuracy() -> str:
    energy, w1 = (read(f"accuracy_{name}")["Ratio to best peer"] for name in ("energy", "w1"))
    studies = energy.drop("Geometric mean")
    return (
        f"**Accuracy.** On hidden time points of {len(studies)} real studies, its energy distance "
        f"is {energy['Geometric mean']:.2f} of the best peer's, and the lowest on "
        f"{(studies < 1).sum()} of them. In W1 it {comparison(w1['Geometric mean'])} the "
        f"best peer ({w1['Geometric mean']:.2f}). Its worst energy distance is "
        f"{studies.max():.2f} of the best peer's."
    )


def forecasts() -> str:
    energy = read("forecasts")["Energy distance, last"]
    real = energy.loc[:"Geometric mean"].iloc[:-1]
    return (
        f"**Forecasts** past the last sample {gain(energy['Geometric mean'])}. On {len(real)} "
        f"real studies their energy distance is {energy['Geometric mean']:.2f} of that of standing "
        f"still, and at worst {real.max():.2f}."
    )


def speed() -> str:
    fit, atlas = (
        read("speed").loc["Fit of eb_pca5, two threads (s)"].iloc[0],
        read("atlas").iloc[-1],
    )
    ratios = read("moscot_tuned").loc["Our time over its, on larry_pca50"]
    return (
        f"**Speed.** A fit of 16,819 cells takes {fit['Value']:.0f} s, or {fit['Ratio']:.2f} of "
        f"OT-CFM's time. On blood cells, fit, fates and trends take {ratios['moscot, tuned']:.2f} "
        f"of a tuned moscot's time. For {atlas.name} simulated cells of 32 types they take "
        f"{atlas['Those three (s)'] / 60:.0f} minutes, in {atlas['Peak (GiB)']:.1f} GiB."
    )


def lineages() -> str:
    trees = read("out_of_step_trees")
    worm, mean = trees.loc["worm_sampled"], trees.loc["Mean"]
    links = 1 - read("trees_links").loc["worm_ciliated", OURS]
    moscot = read("moscot_tuned").loc["Wrong links on worm_ciliated", "moscot, tuned"]
    return (
        "**Lineages.** On the worm's ciliated neurons as they were sampled, the edges of the tree "
        f"have an F1 score of {worm[OURS]:.2f}, and those of PAGA's rule {worm['PAGA']:.2f}. Over "
        f"{len(trees) - 1} courses the means are {mean[OURS]:.2f} and {mean['PAGA']:.2f}. With "
        f"estimated ages as the worm's times, {links:.0%} of the links between samples are wrong, "
        f"and {moscot:.0%} of a tuned moscot's. Our defaults were chosen with these studies."
    )


def fates() -> str:
    skills = read("calibration").groupby("Method")["Skill"].agg(["min", "max"])
    moscot = read("moscot_tuned")["moscot, tuned"].filter(like="Skill")
    return (
        "**Fates.** Against real clones of blood cells, the probabilities have a skill of "
        f"{skills.loc[OURS, 'min']:.2f} to {skills.loc[OURS, 'max']:.2f}. Giving every cell the "
        f"average has 0, and moscot with `epsilon=0.1` has {moscot.min():.2f} to "
        f"{moscot.max():.2f}. The sizes of early fates are rough where sampling is uneven."
    )


def tests() -> str:
    false = read("evidence_null").loc["highest case", "conditions"]
    cover = read("evidence_cover")[["population", "lineage"]].to_numpy()
    return (
        "**Tests.** In simulations with 2 to 6 replicates and no true difference between "
        f"conditions, at most {false:.0%} of genes have p < 0.05. At the sampled times, 95% "
        f"intervals cover the truth in {cover.min():.0%} to {cover.max():.0%} of cases."
    )


def text() -> str:
    items = (item() for item in (accuracy, forecasts, speed, lineages, fates, tests))
    return "\n".join(textwrap.fill(f"- {item}", 100, subsequent_indent="  ") for item in items)


if __name__ == "__main__":
    write(text(), "headline")
