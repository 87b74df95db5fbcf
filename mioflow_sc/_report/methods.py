"""A paragraph for the methods of a paper, with versions and citations."""

from __future__ import annotations

from dataclasses import asdict
from importlib.metadata import version
from typing import Any

from .. import Dynamics, Geometry, Training, get
from .blocks import References, Section, in_words
from .study import Study

_PACKAGES = ("anndata", "scanpy", "POT", "torch", "numpy", "scipy")
"""The packages whose versions are given."""
_REFERENCES = (
    "Huguet G, Magruder DS, Tong A, Fasina O, Kuchroo M, Wolf G, Krishnaswamy S (2022). Manifold "
    "Interpolating Optimal-Transport Flows for Trajectory Inference. Advances in Neural "
    "Information Processing Systems.",
    "Wolf FA, Angerer P, Theis FJ (2018). SCANPY: large-scale single-cell gene expression data "
    "analysis. Genome Biology. doi:10.1186/s13059-017-1382-0",
    "Flamary R, Courty N, Gramfort A, et al. (2021). POT Python Optimal Transport library. Journal "
    "of Machine Learning Research 22(78), 1–8.",
)
"""In the order of the numbers by which the paragraph cites them."""
_DECOUPLER_REFERENCE = (
    "Badia-i-Mompel P, Vélez Santiago J, Braunger J, et al. (2022). decoupleR: ensemble of "
    "computational methods to infer biological activities from omics data. Bioinformatics Advances."
)
"""The fourth, if gene sets were scored."""


def methods(study: Study, *, validated: bool, scored: bool) -> Section:
    """Describe what was done to these data, and nothing else."""
    options = study.options
    facts = study.facts
    sentences = [
        f"The time course was analysed with mioflow-sc {version('mioflow-sc')}, an independent "
        "implementation and extension of MIOFlow [1] that builds on scanpy [2] and POT [3]."
    ]
    if facts["from_counts"]:
        sentences.append("Counts were scaled to the median total, and transformed by log(1 + x).")
    field = "SDE" if options["dynamics"].solver == "sde" else "ODE"
    geometry = ", with a geodesic autoencoder" if options["geometry"] is not None else ""
    sentences.append(
        f"A neural {field} was trained by optimal transport to carry the cells of each of "
        f"{len(study.labels)} time points to the next, in {facts['n_dims']} dimensions "
        f"({options['use_rep']}){geometry}."
    )
    sentences.append(_origin(options["training"]))
    extras = {
        "condition_key": "a motion for each condition",
        "growth": "relative growth rates",
        "transitions": "known transitions between cell types",
        "clone_key": "clonal barcodes",
    }
    if used := [what for name, what in extras.items() if options[name]]:
        sentences.append(f"The model included {in_words(used)}.")
    changed = _changed_settings(options)
    exceptions = f", except for {in_words(changed, 99)}" if changed else ""
    sentences.append(f"Settings were the defaults{exceptions}.")
    sentences.append(
        "Fate probabilities and lineages came from a Markov chain on the cells, whose steps were "
        "diffusion and unbalanced entropic optimal transport with a smooth drift. Past the last "
        "sample, cells walked forwards on the graph of nearest neighbours among all times. A "
        "cell's time was its sampled time, diffused on that graph."
    )
    if not study.is_one_cloud:
        sentences.append(
            "The lineage tree is the maximum branching of the cell types, for an affinity that "
            "combines the chain and the graph. The support of an edge is the share of resamples, "
            "each solved under other settings, in which it recurred."
        )
    if validated:
        sentences.append("The flow was validated by refitting it without some time points.")
    if facts["n_genes"]:
        sentences.append(_tests(study))
    if covariates := options["covariates"]:
        sentences.append(
            f"The effects of {in_words(covariates, 99)} were learned within times and conditions, "
            "and removed from trends and tests."
        )
    packages = list(_PACKAGES)
    references = list(_REFERENCES)
    if scored:
        sentences.append("Gene sets were scored by the univariate linear model of decoupler [4].")
        packages.append("decoupler")
        references.append(_DECOUPLER_REFERENCE)

    section = Section("methods", "Methods")
    section.say(" ".join(sentences))
    versions = in_words([f"{name} {version(name)}" for name in packages])
    section.say(f"This page was made with {versions}.")
    section.blocks.append(References(references))
    return section


def _origin(training: Training) -> str:
    """Say which part of the analysis is the published method."""
    if training.as_in_paper:
        return "That training follows [1]. Fates, lineages and tests are additions of mioflow-sc."
    refined = training.local_steps or training.global_steps
    return (
        "Unlike in [1], it was trained by regression on paths between matched cells"
        + (", and only refined by the published transport loss. " if refined else ". ")
        + "That regression, the fates, the lineages and the tests are additions of mioflow-sc."
    )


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


def _changed_settings(options: dict[str, Any]) -> list[str]:
    """Name the settings that differ from their defaults."""
    changed = []
    if options["chance"] != 1:
        changed.append(f"chance={options['chance']:g}")
    defaults = {"geometry": Geometry(), "dynamics": Dynamics(), "training": Training()}
    for group, default in defaults.items():
        if options[group] is None:
            changed.append(f"{group}=None")
            continue
        for name, value in asdict(options[group]).items():
            if value != getattr(default, name):
                changed.append(f"{group}.{name}={value!r}")
    return changed
