"""`pp.growth_prior`."""

from __future__ import annotations

import numpy as np
from anndata import AnnData
from scipy import sparse
from scipy.special import expit

from .._anndata import slots
from .._anndata.cells import as_list
from .._anndata.expression import Expression
from .._anndata.genes import Names, genes_among
from .._anndata.sums import Weights
from .._utils.arrays import Array
from .._utils.messages import NotFoundError, info, listing, timed, warn

_S_PHASE = """ATAD2 BLM BRIP1 CASP8AP2 CCNE2 CDC45 CDC6 CDCA7 CHAF1B CLSPN DSCC1 DTL E2F8 EXO1 FEN1
GINS2 GMNN HELLS MCM2 MCM4 MCM5 MCM6 MLF1IP MSH2 NASP PCNA POLA1 POLD3 PRIM1 RAD51 RAD51AP1 RFC2
RPA2 RRM1 RRM2 SLBP TIPIN TYMS UBR7 UHRF1 UNG USP1 WDR76"""
_G2M_PHASE = """ANLN ANP32E AURKA AURKB BIRC5 BUB1 CBX5 CCNB2 CDC20 CDC25C CDCA2 CDCA3 CDCA8 CDK1
CENPA CENPE CENPF CKAP2 CKAP2L CKAP5 CKS1B CKS2 CTCF DLGAP5 ECT2 FAM64A G2E3 GAS2L3 GTSE1 HJURP
HMGB2 HMMR HN1 KIF11 KIF20B KIF23 KIF2C LBR MKI67 NCAPD2 NDC80 NEK2 NUF2 NUSAP1 PSRC1 RANGAP1 SMC4
TACC3 TMPO TOP2A TPX2 TTK TUBB4B UBE2C"""
_RENAMED = "CENPU JPT1 PIMREG"
"""Today's symbols of MLF1IP, HN1 and FAM64A."""
_CELL_CYCLE = f"{_S_PHASE} {_G2M_PHASE} {_RENAMED}".split()
"""Tirosh et al. 2016, Science 352:189. The mouse's symbols differ only in case."""
_FEWEST_CYCLE_GENES = 5
"""With fewer of those, the data have other names or are of another species. A rule of thumb."""
_CONTROLS_PER_GENE = 25
"""Each listed gene is compared with so many others, the nearest in mean. A rule of thumb."""
_LOGISTIC_MIDPOINT = 0.25
"""The score, in logged expression, that gives half of the highest rate. A rule of thumb."""
_LOGISTIC_SCALE = 0.125
"""In the same unit. A score of 0 gives 12% of the highest rate, and one of 0.5 gives 88%."""


def growth_prior(
    adata: AnnData,
    *,
    proliferation: Names | None = None,
    death: Names | None = None,
    rate: float = 0.7,
    layer: str | None = None,
    normalize: bool | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    key_added: str = "growth_prior",
) -> None:
    """Estimate each cell's growth rate from its genes, as a start for `tl.fit(growth=...)`.

    A cell's score is its mean of a list of genes, less that of genes of like expression. A logistic
    curve turns it into a rate of birth or of death. Raw counts are normalised as they are read.

    Parameters
    ----------
    adata
        Cells with expression.
    proliferation
        Genes of dividing cells. By default the 97 of the S and G2/M phases in human and mouse, from
        Tirosh et al. (2016, Science 352:189). `[]` leaves birth out.
    death
        Genes of dying cells. By default death is left out.
    rate
        The highest rate of each, per unit of your times. The default is a doubling per unit, which
        suits days. For hours, pass `0.7 / 24`.
    layer, normalize
        As in :func:`~mioflow_sc.tl.fit`.
    gene_symbols
        Column of `var` with the names used in the lists.
    use_raw
        Take genes from `raw`. By default if it is there and no layer is named.
    key_added
        Name of the result.

    Returns
    -------
    Sets `obs["growth_prior"]`: birth less death.
    """
    adata = slots.writable(adata)
    if not 0 < rate < np.inf:
        raise ValueError(f"rate must be above 0, not {rate}.")
    if use_raw is None:
        use_raw = layer is None and adata.raw is not None
    with timed("scoring proliferation and death"):
        expression = Expression.from_adata(adata, layer=layer, use_raw=use_raw, normalize=normalize)
        expression.announce()
        # The columns of each list of genes, by the sign of its rate: 1 for birth, −1 for death.
        lists = {}
        if proliferation is None:
            lists[1] = _cell_cycle(expression, gene_symbols)
        elif genes := as_list(proliferation):
            lists[1] = _listed_genes(expression, genes, "proliferation", gene_symbols)
        if death is not None and (genes := as_list(death)):
            lists[-1] = _listed_genes(expression, genes, "death", gene_symbols)
        if not lists:
            raise ValueError("Name some genes in proliferation= or in death=.")
        scores = _scores(expression, list(lists.values()))
        rates = rate * expit((scores - _LOGISTIC_MIDPOINT) / _LOGISTIC_SCALE)
        signs = np.array(list(lists))
        slots.write(adata, {("obs", key_added): rates @ signs})


def _cell_cycle(expression: Expression, gene_symbols: str | None) -> Array:
    columns, _ = genes_among(expression.var, _CELL_CYCLE, gene_symbols)
    if len(columns) < _FEWEST_CYCLE_GENES:
        raise NotFoundError(
            f"{expression.name} has {len(columns)} of the cell-cycle genes of human and mouse, "
            "such as MKI67 and Top2a. Name the column of symbols in gene_symbols=, or your "
            "species' genes in proliferation=."
        )
    info(f"    found {len(columns)} cell-cycle genes")
    return columns


def _listed_genes(
    expression: Expression, genes: list[str], name: str, gene_symbols: str | None
) -> Array:
    """Return the columns of the genes that the user gave in the argument `name`."""
    columns, missing = genes_among(expression.var, genes, gene_symbols)
    if not len(columns):
        raise NotFoundError(
            f"{expression.name} has none of the genes of {name}=: {listing(missing)}. Use the "
            "names in adata.var_names, or name their column in gene_symbols=."
        )
    if missing:
        warn(f"{expression.name} lacks {listing(missing)} of {name}=. The others are used.")
    return columns


def _scores(expression: Expression, lists: list[Array]) -> Array:
    """Return each cell's mean of each list of genes, less that of their controls.

    The scores are (X − the genes' means) W, of shape (n_cells, n_lists). A column of W averages the
    genes of a list and subtracts the average of their controls. Unlike scanpy's `score_genes`,
    this reads counts, and from disk.
    """
    n_cells, n_genes = expression.matrix.shape
    # One group, in which all cells share one row of weights.
    everyone = Weights(sparse.csr_array([[1 / n_cells]]), np.zeros(n_cells, dtype=np.int8))
    (means,), _, _ = expression.sums(everyone, None)
    expression.require_finite(means)
    rna = np.arange(n_genes) if expression.rna is None else expression.rna
    unlisted = np.setdiff1d(rna, np.concatenate(lists))
    weights = np.zeros((n_genes, len(lists)))
    for column, genes in enumerate(lists):
        nearest = np.abs(means[genes, None] - means[unlisted]).argsort(axis=1)
        controls = unlisted[nearest[:, :_CONTROLS_PER_GENE]].ravel()
        weights[genes, column] = 1 / len(genes)
        weights[:, column] -= np.bincount(controls, minlength=n_genes) / max(len(controls), 1)
    used = np.flatnonzero(weights.any(axis=1))
    # A small panel has no genes of like expression, and what is left would shift all scores.
    return np.asarray(expression.project(used, weights[used]) - means @ weights)
