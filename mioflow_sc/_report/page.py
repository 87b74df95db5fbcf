"""`report`: gathers the sections, and writes the page."""

from __future__ import annotations

import os
from pathlib import Path

import matplotlib.pyplot as plt
from anndata import AnnData
from jinja2 import Environment, PackageLoader, StrictUndefined

from .._anndata import keys
from .._anndata.genes import Names
from .._utils.docs import doc_params
from .._utils.files import replacing
from .._utils.messages import noting_warnings, timed
from . import checks, conditions, genes, lineage, methods
from .blocks import Section, Table
from .genes import GeneSets, score_gene_sets
from .study import Study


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
    and else a t-SNE of its own. Its tables hold the first genes of each lineage. The reader can
    save each table, and look up the trends of those genes. A part that these data do not allow is
    left out, and the page says why.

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
        Genes whose trends the page should hold, ahead of those that it chooses.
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
    with replacing(path) as draft, timed("making the report"), noting_warnings() as warnings:
        study = Study(adata, key, cluster_key, genes, gene_symbols, reference)
        if gene_sets is not None:  # A wrong file should stop the report before its long steps.
            score_gene_sets(study, gene_sets)
        # No window opens, and the user's style does not reach the page.
        with plt.ioff(), plt.style.context("default"):
            sections, overview = _sections(study, validate, scored=gene_sets is not None)
        templates = Environment(
            loader=PackageLoader(__package__),
            autoescape=True,  # Names of genes, types and columns may hold any text.
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        distinct_warnings = dict.fromkeys([*study.facts["warnings"], *warnings])
        page = templates.get_template("page.html").render(
            title=title, sections=sections, overview=overview, warnings=distinct_warnings
        )
        draft.write_text(page, encoding="utf-8")


def _sections(study: Study, validate: bool, *, scored: bool) -> tuple[list[Section], Table]:
    """Return the sections, and the table of end states that opens the page."""
    # The validation starts first and is collected last, so that it can run beside the rest.
    pending = checks.start_validation(study) if validate else None
    has_genes = study.facts["n_genes"] > 0
    opening = [lineage.tree(study), checks.design(study), checks.samples(study)]
    results = [lineage.paths(study), lineage.fates(study)]
    if study.has_types:
        results.append(lineage.abundance(study))
    end_states = study.shares.rename_axis("end state").reset_index(name="share of cells")
    caption = "The share of cells in each end state, or bound for it."
    if has_genes:
        changing, least_pvalue = genes.changing(study)
        drivers, first_drivers = genes.drivers(study)
        results += [changing, drivers]
        caption += " Drivers are named if they are significant."
        end_states["first drivers"] = [first_drivers.get(state, ()) for state in study.shares.index]
    overview = Table("end_states", caption, end_states, "first drivers")
    if len(study.conditions) > 1:
        results.append(conditions.comparisons(study))
    if scored:
        results.append(genes.pathways(study))
    if has_genes:
        # Every gene in a table is a link to its trends.
        blocks = [overview, *(block for section in results for block in section.blocks)]
        listed = [gene for block in blocks if isinstance(block, Table) for gene in block.genes]
        results.append(genes.lookup(study, listed, least_pvalue))
    validation = checks.validation(study, pending)
    validated = validation.checks[0].outcome != "not checked"
    closing = methods.methods(study, validated=validated, scored=scored)
    return [*opening, validation, *results, closing], overview
