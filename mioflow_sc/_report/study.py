"""The data that a page reports on, and the choices that its sections share."""

from __future__ import annotations

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.colors import to_hex

from .. import get, tl
from .._anndata.cells import as_list, find_names
from .._anndata.columns import categories, column
from .._anndata.expression import Expression
from .._anndata.genes import Names
from .._anndata.keys import Keys, colors
from .._anndata.representation import stored, whole_matrix
from .._anndata.working_copy import working_copy
from .._utils.arrays import Array
from ..pl._style import distinct

MAX_PANELS = 12
"""Lineages, cell types or comparisons that get a panel each. A convention."""
_MAX_LINEAGES = 40
"""Lineages that the tables follow. A convention."""
_MIN_LINEAGE_CELLS = 20
"""A lineage with fewer cells is left out, unless it is one of the two largest. A convention."""
_MAX_TABLE_ROWS = 50
"""Genes that are listed for each lineage, fate and comparison. A convention."""
_MAX_TREND_POINTS = 360_000
"""Points of all trends on a page. Bounds their size to about 4 MB."""
_TSNE_LANDMARKS = 2000
"""Cells that t-SNE is run on. Bounds its time."""
_CONTROL = re.compile(r"control|ctrl|untreated|vehicle|dmso|mock|wt|wild.?type", re.IGNORECASE)
"""Names of conditions that are taken for the reference."""
_TIME_COLUMNS = ["time", "next_time", "first_time", "last_time", "peak_time", "onset"]
"""The columns of results that hold sampled times."""


class Study:
    """A working copy of a fitted AnnData, which has fates and a layout for its maps."""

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
        self.samples = get.design(self.adata, key=key)
        self.facts = self.samples.attrs
        self.options = self.facts["options"]
        self.labels: dict[float, str] = self.samples.groupby("time")["label"].first().to_dict()
        self.conditions: list[str] = []
        if "condition" in self.samples:
            self.conditions = list(self.samples["condition"].cat.categories)
        self.reference = self._choose_reference(reference)
        self.requested_genes = (
            [] if genes is None else list(dict.fromkeys(map(str, as_list(genes))))
        )
        if self.requested_genes:  # A wrong name should stop the report before its long steps.
            get.gene_means(self.adata, self.requested_genes, key=key)

        stored_key = self.facts["cluster_key"]
        if stored_key is None or cluster_key not in (None, stored_key):
            tl.fates(self.adata, cluster_key, key=key)
            self.facts = get.design(self.adata, key=key).attrs
        self.cluster_key: str = self.facts["cluster_key"]
        self._colour_lineages()
        self.added_tsne = self._add_tsne()

    def _choose_reference(self, name: str | None) -> str | None:
        """Return the named condition, or else one that is named like a control, or the first."""
        if not self.conditions:
            if name is not None:
                raise ValueError(
                    "reference= names a condition, and this fit has no condition_key=."
                )
            return None
        if name is None:
            return next(filter(_CONTROL.fullmatch, self.conditions), self.conditions[0])
        return self.conditions[find_names(name, self.conditions, "condition")[0]]

    def _colour_lineages(self) -> None:
        """Give the lineages the colours that differ most, unless the user has chosen some."""
        slot = colors(self.cluster_key)
        if slot not in self.adata.uns:
            names = categories(self.adata, self.cluster_key)[1]
            lineages_first = np.argsort(
                [name not in self.lineages for name in names], kind="stable"
            )
            palette = distinct(len(names))
            self.adata.uns[slot] = [to_hex(palette[rank]) for rank in lineages_first.argsort()]

    def _add_tsne(self) -> bool:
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
    def n_points(self) -> int:
        """About how many points a stored trend has."""
        fewest = 21 if len(self.lineages) > 10 else 41
        # The sampled times, and two more within each interval.
        return int(np.clip(3 * len(self.labels) - 2, fewest, 61))

    @property
    def n_rows(self) -> int:
        """How many genes each lineage, fate and comparison can list, if all are to have trends."""
        n_curves = len(self.lineages) + len(self.conditions)
        # A lineage has two lists: the genes that change, and the drivers.
        n_lists = 2 * len(self.lineages) + len(self.conditions)
        n_rows = _MAX_TREND_POINTS // (self.n_points * n_curves * n_lists)
        return int(np.clip(n_rows, 1, _MAX_TABLE_ROWS))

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

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give the sampled times of a table the user's labels."""
        columns = table.columns.intersection(_TIME_COLUMNS)
        return table.assign(**{name: table[name].map(self.labels) for name in columns})

    def first_rows(self, ranked: pd.DataFrame, level: str) -> pd.DataFrame:
        """Return the first rows of each lineage, with the lineages in their order."""
        rows = ranked.groupby(level=level).head(self.n_rows).swaplevel().reset_index()
        return rows.sort_values(
            level, key=lambda names: names.map(self.lineages.index), kind="stable"
        )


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
