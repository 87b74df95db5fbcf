"""`report`: gathers the sections, and writes the page."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from anndata import AnnData
from jinja2 import Environment, PackageLoader, StrictUndefined

from .. import tl
from .._anndata import keys
from .._anndata.cells import find_names
from .._anndata.columns import groups_of
from .._anndata.expression import plotted
from .._anndata.genes import Names
from .._anndata.working_copy import working_copy
from .._utils.docs import doc_params
from .._utils.files import replacing
from .._utils.messages import info, noting_warnings, progress, timed, warn
from . import conditions, design, genes, lineage, lookup, methods, pathways, validation
from .answers import Answers
from .blocks import Section
from .pathways import GeneSets, set_members
from .study import Study, choose_reference, requested
from .tables import Table, shorten
from .wording import plain, within_options

_N_STEPS = 12
"""Of `_sections`, at most."""
_Step = Callable[..., Any]
"""Takes what it does in words, a function of the study, and that function's other arguments."""


@doc_params
def report(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    cluster_key: str | None = None,
    genes: Names | None = None,
    gene_sets: GeneSets | None = None,
    reference: str | None = None,
    validate: bool = True,
    title: str = "Time course report",
    gene_symbols: str | None = None,
    key: str = keys.DEFAULT,
) -> None:
    """Write what a fit found, and how far to trust it, as one HTML page that needs no network.

    The page opens with the lineage tree. It then shows the design, the samples, the validation,
    paths, fates and flows, the abundance of the types, the genes that change, drivers, comparisons
    between conditions, and a paragraph of methods. Its maps use a UMAP or another layout in `obsm`,
    and else a t-SNE of its own. The reader can sort, filter and save each table, and look up
    any gene. A part that these data do not allow is left out, and the page says why.

    Parameters
    ----------
    adata
        A fitted AnnData. It is not changed. Stored fates and a stored validation are used.
    path
        The file to write, ending in `.html`.
    cluster_key
        Column of `obs` with cell types or clusters, as in :func:`~mioflow_sc.tl.fates`. By default
        that of the stored fates; without any, the end states are found.
    genes
        Genes whose whole trends the page should hold, ahead of those that it chooses.
    gene_sets
        A GMT file, or a dictionary of lists of genes. Adds a section on pathways, whose activity
        in each cell is scored by decoupler. That package is the extra `pathways`.
    reference
        The condition that the others are compared with. By default one with a name such as
        "control" or "WT", or else the first.
    validate
        If no validation is stored, run one. It takes up to three more fits.
    title
        The heading of the page.
    gene_symbols
        Column of `var` with the names to show.
    %(key)s
    """
    if Path(path).suffix.lower() not in (".html", ".htm") or Path(path).is_dir():
        raise ValueError(f"path must name a file that ends in '.html', not {str(path)!r}.")
    with _warning_once() as warnings, replacing(path) as draft, timed("making the report"):
        study = Study(adata, key, cluster_key, genes, gene_symbols, reference)
        # No window opens, and the user's style does not reach the page.
        with plt.ioff(), plt.style.context("default"):
            sections, overview = _sections(study, gene_sets, validate=validate)
        templates = Environment(
            loader=PackageLoader(__package__),
            autoescape=True,  # Names of genes, types and columns may hold any text.
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        distinct_warnings = dict.fromkeys(map(plain, [*study.facts["warnings"], *warnings]))
        page = templates.get_template("page.html").render(
            title=title,
            sections=sections,
            overview=overview,
            warnings=distinct_warnings,
            times=list(study.labels.values()),
        )
        draft.write_text(page, encoding="utf-8")


def check_names(
    adata: AnnData,
    fit_options: dict[str, Any],
    *,
    cluster_key: str | None,
    terminal: Names | None,
    genes: Names | None,
    gene_sets: GeneSets | None,
    reference: str | None,
    gene_symbols: str | None,
) -> None:
    """Refuse the names that `report` would refuse, before there is a fit to wait for."""
    adata = working_copy(adata, gene_symbols)
    if cluster_key is not None:
        types = groups_of(adata, cluster_key)[1]
        if terminal:
            find_names(terminal, types, "group")
    elif terminal:
        raise ValueError("terminal= names groups of a column. Name that column in cluster_key=.")
    condition_key = fit_options.get("condition_key")
    choose_reference(groups_of(adata, condition_key)[1] if condition_key else [], reference)
    requested(adata, genes, fit_options.get("layer"))
    if gene_sets is not None:
        set_members(plotted(adata, fit_options.get("layer")).var, gene_sets)


@contextmanager
def _warning_once() -> Iterator[list[str]]:
    """Yield a list that gathers the sections' warnings, and give each at the end, even on an error.

    Advice on arguments that cannot be passed to `report` or `fit` is left out.
    """
    messages: list[str] = []
    try:
        with noting_warnings(hold=True) as messages:
            yield messages
    finally:
        options = {*inspect.signature(report).parameters, *inspect.signature(tl.fit).parameters}
        for message in dict.fromkeys(within_options(message, options) for message in messages):
            warn(message)


def _sections(
    study: Study, gene_sets: GeneSets | None, *, validate: bool
) -> tuple[list[Section], Table]:
    """Return the sections, and the table of end states that opens the page."""
    # A wrong file should stop the report before its long steps.
    members = None if gene_sets is None else set_members(study.expression.var, gene_sets)
    with progress(_N_STEPS, "report") as advance:

        def step(what: str, make: Callable[..., Any], *arguments: Any) -> Any:
            info(f"    {what}")
            result = make(study, *arguments)
            advance()
            return result

        # The order keeps the memory low. The validation's process runs beside all steps but the two
        # that take most, and the genes are drawn while it is still small.
        answers = step("testing the genes", Answers)
        with validation.start(study, wanted=validate) as pending:
            of_genes = _gene_results(study, step, answers, members, gene_sets)
            tree = step("resampling the tree", lineage.tree)
            study_design = design.design(study)
            samples = step("checking the samples", design.samples)
            results = [step("drawing paths", lineage.paths), step("drawing fates", lineage.fates)]
            if study.has_types:
                results.append(step("counting the types", lineage.abundance))
            results += of_genes
            validated = step("validating", validation.validation, pending)
        if study.facts["n_genes"]:
            results.append(step("packing the trends", lookup.lookup, answers, _listed(results)))
    if tests := [test for section in results for test in section.tests]:
        study_design.checks.append(design.check_replication(study, tests))
    sections = [tree, study_design, samples, validated, *results]
    shorten(_tables(sections))
    described = methods.methods(study, sections, scored=members is not None)
    return [*sections, described], _overview(study, results)


def _gene_results(
    study: Study,
    step: _Step,
    answers: Answers,
    members: pd.DataFrame | None,
    gene_sets: GeneSets | None,
) -> list[Section]:
    """Return the sections on genes, conditions and pathways."""
    sections = []
    if study.facts["n_genes"]:
        sections.append(step("drawing the genes that change", genes.changing, answers))
        sections.append(step("drawing drivers", genes.drivers, answers))
    if len(study.conditions) > 1:
        sections.append(step("comparing the conditions", conditions.comparisons, answers))
    if members is not None:
        sections.append(step("testing pathways", pathways.pathways, members, gene_sets))
    return sections


def _listed(sections: list[Section]) -> list[str]:
    """Return the genes that the tables show: all first ones, then all second ones, and so on."""
    ranked = [pair for table in _tables(sections) for pair in table.genes]
    return [gene for _, gene in sorted(ranked, key=itemgetter(0))]


def _overview(study: Study, sections: list[Section]) -> Table:
    """Return the table of end states, with their first drivers if there are genes."""
    rows = study.shares.rename_axis("end state").reset_index(name="share of cells")
    table = Table("end_states", "The share of cells in each end state, or bound for it.", rows)
    for section in sections:
        if (drivers := section.first_drivers) is not None:
            rows["first drivers"] = [drivers.get(name, ()) for name in study.shares.index]
            table.caption += " Drivers are named if they are significant."
            table.gene_column = "first drivers"
    return table


def _tables(sections: list[Section]) -> list[Table]:
    return [block for section in sections for block in section.blocks if isinstance(block, Table)]
