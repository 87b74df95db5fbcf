"""A paragraph for the methods of a paper, with versions and citations."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any, ClassVar

from .. import Dynamics, Geometry, Training, get
from .blocks import Section, in_words
from .study import Study

_PACKAGES = ("anndata", "scanpy", "POT", "torch", "numpy", "scipy")
_DEFAULTS = {"geometry": Geometry(), "dynamics": Dynamics(), "training": Training()}
_CITED = (
    "Huguet G, Magruder DS, Tong A, Fasina O, Kuchroo M, Wolf G, Krishnaswamy S (2022). Manifold "
    "Interpolating Optimal-Transport Flows for Trajectory Inference. Advances in Neural "
    "Information Processing Systems.",
    "Wolf FA, Angerer P, Theis FJ (2018). SCANPY: large-scale single-cell gene expression data "
    "analysis. Genome Biology. doi:10.1186/s13059-017-1382-0",
    "Flamary R, Courty N, Gramfort A, et al. (2021). POT Python Optimal Transport library. Journal "
    "of Machine Learning Research 22(78), 1–8.",
)
_DECOUPLER = (
    "Badia-i-Mompel P, Vélez Santiago J, Braunger J, et al. (2022). decoupleR: ensemble of "
    "computational methods to infer biological activities from omics data. Bioinformatics Advances."
)


@dataclass(frozen=True)
class References:
    """A numbered list of papers."""

    kind: ClassVar[str] = "references"
    entries: tuple[str, ...]


def methods(study: Study, *, validated: bool, scored: bool) -> Section:
    """Describe what was done to these data, and nothing else."""
    options, facts = study.options, study.facts
    words = [
        f"The time course was analysed with mioflow-sc {version('mioflow-sc')}, an independent "
        "implementation and extension of MIOFlow [1] that builds on scanpy [2] and POT [3]."
    ]
    if facts["from_counts"]:
        words.append("Counts were scaled to the median total, and transformed by log(1 + x).")
    field = "SDE" if options["dynamics"].solver == "sde" else "ODE"
    geometry = ", with a geodesic autoencoder" * (options["geometry"] is not None)
    words.append(
        f"A neural {field} was trained by optimal transport to carry the cells of each of "
        f"{len(study.labels)} time points to the next, in {facts['n_dims']} dimensions "
        f"({options['use_rep']}){geometry}."
    )
    extras = {
        "condition_key": "a motion for each condition",
        "growth": "relative growth rates",
        "transitions": "known transitions between cell types",
        "clone_key": "clonal barcodes",
    }
    if used := [what for name, what in extras.items() if options[name]]:
        words.append(f"The model included {in_words(used)}.")
    changed = _changed(options)
    words.append(
        f"Settings were the defaults{', except for ' * bool(changed)}{in_words(changed, 99)}."
    )
    words.append(
        "Fate probabilities and lineages came from a Markov chain on the cells, whose steps were "
        "diffusion and unbalanced entropic optimal transport with a smooth drift. Past the last "
        "sample, cells walked forwards on the graph of nearest neighbours among all times. A "
        "cell's time was its sampled time, diffused on that graph."
    )
    if not study.is_one_cloud:
        words.append(
            "The lineage tree is the maximum branching of the cell types, for an affinity that "
            "combines the chain and the graph. The support of an edge is the share of resamples, "
            "each solved under other settings, in which it recurred."
        )
    if validated:
        words.append("The flow was validated by refitting it without some time points.")
    if facts["n_genes"]:
        words.append(_tests(study))
    if covariates := options["covariates"]:
        words.append(
            f"The effects of {in_words(covariates, 99)} were learned within times and conditions, "
            "and removed from trends and tests."
        )
    if scored:
        words.append("Gene sets were scored by the univariate linear model of decoupler [4].")
    section = Section("methods", "Methods")
    section.say(" ".join(words))
    versions = in_words([f"{name} {version(name)}" for name in _PACKAGES + ("decoupler",) * scored])
    section.say(f"This page was made with {versions}.")
    section.blocks.append(References(_CITED + (_DECOUPLER,) * scored))
    return section


def _tests(study: Study) -> str:
    """Say how genes were tested."""
    test = "an analysis of variance with cells as the units"
    if study.facts["replicates"] is not None:
        summed = get.pseudobulk(study.adata, key=study.key).uns["values"] == "counts"
        values = "log counts per million, with TMM factors" if summed else "means"
        test = (
            f"moderated F tests, as in limma-trend, on each sample's {values}. Variances were "
            "cluster-robust (CR2) where a replicate gave several samples"
        )
    return f"Genes were tested by {test}. P-values were adjusted by the Benjamini-Hochberg method."


def _changed(options: dict[str, Any]) -> list[str]:
    """Name the settings that differ from their defaults."""
    found = [f"chance={options['chance']:g}"] * (options["chance"] != 1)
    for name, default in _DEFAULTS.items():
        if options[name] is None:
            found.append(f"{name}=None")
            continue
        values = asdict(options[name]).items()
        found += [f"{name}.{n}={value!r}" for n, value in values if value != getattr(default, n)]
    return found
