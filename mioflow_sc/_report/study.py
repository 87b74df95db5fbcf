"""The data that a page reports on, and the choices that its sections share."""

from __future__ import annotations

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get, tl
from .._anndata.cells import as_list, find_names
from .._anndata.columns import column
from .._anndata.expression import Expression, plotted
from .._anndata.genes import Names, find_genes
from .._anndata.keys import Keys
from .._anndata.representation import stored, whole_matrix
from .._anndata.working_copy import working_copy
from .._genes.features import Features, find_features
from .._store.fit import Fit
from .._utils.arrays import Array
from .wording import counted

MAX_PANELS = 12
"""Lineages, cell types or comparisons that get a panel each. A convention."""
HEATMAP_ROWS = 30
"""Genes or pathways in a heat map. A convention."""
_MIN_IN_STEP = 0.8
"""Share of the variance in the cells' order. If the samples explain less, genes are also shown
along cell time. A convention."""
_MAX_LINEAGES = 40
"""Lineages that the tables follow. A convention."""
_MIN_LINEAGE_CELLS = 20
"""A lineage with fewer cells is left out, unless it is one of the two largest. A convention."""
_TSNE_LANDMARKS = 2000
"""Cells that t-SNE is run on. Bounds its time."""
_CONTROL = re.compile(r"control|ctrl|untreated|vehicle|dmso|mock|wt|wild.?type", re.IGNORECASE)
"""Names of conditions that are taken for the reference."""
_TIME_COLUMNS = ["time", "next_time", "first_time", "last_time", "peak_time", "onset"]
"""The columns of results that hold sampled times."""


def choose_reference(conditions: list[str], name: str | None) -> str | None:
    """Return the named condition, or else one that is named like a control, or the first."""
    if not conditions:
        if name is not None:
            raise ValueError("reference= names a condition, and this fit has no condition_key=.")
        return None
    if name is None:
        return next(filter(_CONTROL.fullmatch, conditions), conditions[0])
    return conditions[find_names(name, conditions, "condition")[0]]


def requested(adata: AnnData, genes: Names | None, layer: str | None) -> list[str]:
    """Return the page's own names of some genes, or of numeric columns that stand for genes."""
    asked = [] if genes is None else list(map(str, as_list(genes)))
    numeric = adata.obs.select_dtypes(["number", "bool"]).columns
    names = {name: name for name in asked if name in numeric}
    if others := [name for name in asked if name not in names]:
        var = plotted(adata, layer).var
        columns, others = find_genes(var, others, None)
        names |= dict(zip(others, var.index[columns], strict=True))
    return list(dict.fromkeys(names[name] for name in asked))


class Study:
    """A working copy of a fitted AnnData, which has fates."""

    def __init__(
        self,
        adata: AnnData,
        key: str,
        cluster_key: str | None,
        genes: Names | None,
        gene_symbols: str | None,
        reference: str | None,
    ) -> None:
        self.adata = working_copy(adata, gene_symbols)
        self.key = key
        self.gene_symbols = gene_symbols
        self.samples = get.design(self.adata, key=key)
        self.facts = self.samples.attrs
        self.options = self.facts["options"]
        self.labels: dict[float, str] = self.samples.groupby("time")["label"].first().to_dict()
        self.conditions: list[str] = []
        if "condition" in self.samples:
            self.conditions = list(self.samples["condition"].cat.categories)
        self.reference = choose_reference(self.conditions, reference)
        self.requested_genes = requested(self.adata, genes, self.options["layer"])
        if self.requested_genes:  # Missing values should stop the report before its long steps.
            get.gene_means(self.adata, self.requested_genes, key=key)

        stored_key = self.facts["cluster_key"]
        if stored_key is None or cluster_key not in (None, stored_key):
            tl.fates(self.adata, cluster_key, key=key)
            self.facts = get.design(self.adata, key=key).attrs
        self.cluster_key: str = self.facts["cluster_key"]

    def add_tsne(self) -> bool:
        """Add a layout if the maps would show two of many dimensions, and say whether it did."""
        if self.facts["n_dims"] <= 2:
            return False
        embedding = get.embedding(self.adata, key=self.key)
        if embedding.attrs["basis"] != self.options["use_rep"]:  # The user has a layout.
            return False
        self.adata.obsm["X_tsne"] = tsne(self.points, embedding["time"].notna().to_numpy())
        return True

    @property
    def points(self) -> Array:
        """The (n_cells, n_dims) representation that was fitted."""
        options = self.options
        if options["use_rep"] != "X":
            return stored(self.adata, options["use_rep"])
        return whole_matrix(
            Expression.from_adata(
                self.adata, layer=options["layer"], normalize=options["normalize"]
            )
        )

    @property
    def space(self) -> str:
        """That representation, in words."""
        n_dims = self.facts["n_dims"]
        if self.facts["computed_pca"]:
            return counted(n_dims, "principal component")
        if self.options["use_rep"] == "X":
            return f"the space of all {counted(n_dims, 'feature')}"
        return f"the {counted(n_dims, 'dimension')} of “{self.options['use_rep']}”"

    @cached_property
    def expression(self) -> Expression:
        """The values that trends show, with the size factors that the fit stored."""
        factors = self.adata.obs.get(Keys(self.key).size_factor[1])
        return plotted(self.adata, self.options["layer"], self.options["normalize"], factors)

    def features(self, genes: list[str] | None) -> Features:
        """Open some genes, or all, so that several questions need to read them only once."""
        return find_features(Fit(self.adata, self.key), genes)

    @cached_property
    def all_genes(self) -> Features:
        """The `features` of the whole matrix."""
        return self.features(None)

    @cached_property
    def fate_shares(self) -> pd.DataFrame:
        """The share of each time's cells that is bound for each fate."""
        return get.fate_shares(self.adata, key=self.key)

    @cached_property
    def shares(self) -> pd.Series:
        """The share of all cells that is bound for each end state, the largest first."""
        table = self.fate_shares
        cells = (table["share"] * table["n_cells"]).groupby(table["fate"], sort=False).sum()
        return (cells / cells.sum()).sort_values(ascending=False, kind="stable")

    @cached_property
    def lineages(self) -> list[str]:
        """The end states whose lineages are reported, in the order of their column."""
        cells = self.shares * self.samples["n_cells"].sum()
        n_lineages = np.clip((cells >= _MIN_LINEAGE_CELLS).sum(), 2, _MAX_LINEAGES)
        return [state for state in self.facts["end_states"] if state in cells.index[:n_lineages]]

    @property
    def drawn_lineages(self) -> list[str]:
        """Those of the lineages that are large enough to get a panel."""
        return [name for name in self.lineages if name in self.shares.index[:MAX_PANELS]]

    @property
    def by_lineage(self) -> dict[str, Any]:
        """The arguments that group a result by lineage."""
        return {"groupby": self.cluster_key, "groups": self.lineages, "key": self.key}

    @property
    def by_condition(self) -> dict[str, Any]:
        """The arguments that group a result by condition."""
        return {"groupby": self.options["condition_key"], "key": self.key}

    @property
    def is_unlabelled(self) -> bool:
        """Whether the end states were found, and not taken from the user's clusters."""
        return self.cluster_key == Keys(self.key).clusters[1]

    @property
    def has_types(self) -> bool:
        """Whether the user's cells bear two or more labels."""
        return not self.is_unlabelled and column(self.adata, self.cluster_key).nunique() > 1

    @property
    def other_conditions(self) -> list[str]:
        """The conditions that are compared with the reference."""
        return [name for name in self.conditions if name != self.reference]

    @property
    def is_one_cloud(self) -> bool:
        """Whether no labels were given, and one end state was found."""
        return self.is_unlabelled and len(self.shares) == 1

    @cached_property
    def in_step(self) -> float:
        """The share of the variance in the cells' order that their samples explain, up to 1."""
        tl.cell_time(self.adata, key=self.key)
        slots = Keys(self.key)
        times = column(self.adata, slots.time[1]).rank(method="dense")
        ranks = column(self.adata, slots.cell_time[1]).rank()
        explained = ranks.groupby(times).transform("mean").var()
        # Even cells that are in step differ in rank within their sample, so this is the most.
        most = times.rank().var()
        return float(explained / most)

    @property
    def is_out_of_step(self) -> bool:
        """Whether each sample holds cells of many stages."""
        return self.in_step < _MIN_IN_STEP

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give the sampled times of a table the user's labels."""
        columns = table.columns.intersection(_TIME_COLUMNS)
        return table.assign(**{name: table[name].map(self.labels) for name in columns})

    def in_order(self, ranked: pd.DataFrame, level: str) -> pd.DataFrame:
        """Return the rows of a ranked table lineage by lineage, with their index as columns."""
        rows = ranked.swaplevel().reset_index()
        return rows.iloc[pd.Index(self.lineages).get_indexer(rows[level]).argsort(kind="stable")]


def tsne(points: Array, used: Array) -> Array:
    """Lay out the `used` cells by t-SNE (van der Maaten and Hinton 2008). The others get NaN.

    It keeps many lineages apart, which two principal components cannot. To keep it quick it runs on
    some of the cells, and each other cell goes to the median of the four nearest of those.
    """
    from sklearn.manifold import TSNE
    from sklearn.neighbors import NearestNeighbors

    cells = np.random.default_rng(0).permutation(np.flatnonzero(used))
    landmarks, others = np.split(cells, [_TSNE_LANDMARKS])
    # scikit-learn's default perplexity, but it must be less than the number of cells.
    perplexity = min(30, len(landmarks) / 4)
    model = TSNE(perplexity=perplexity, max_iter=400, angle=0.8, random_state=0)
    layout = np.full((len(points), 2), np.nan, dtype=np.float32)
    layout[landmarks] = model.fit_transform(points[landmarks])
    if len(others):
        index = NearestNeighbors(n_neighbors=4).fit(points[landmarks])
        nearest = landmarks[index.kneighbors(points[others], return_distance=False)]
        layout[others] = np.median(layout[nearest], axis=1)
    return layout
