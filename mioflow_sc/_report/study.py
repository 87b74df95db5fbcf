"""A layout for the maps of data that came without one.

The data that a page reports on, and the choices that its sections share.
"""

from __future__ import annotations

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.colors import to_hex
from numpy.typing import NDArray

from .. import get, tl
from .._anndata.cells import as_list, find_names
from .._anndata.columns import categories, column
from .._anndata.expression import Expression
from .._anndata.genes import Names
from .._anndata.keys import Keys, colors
from .._anndata.representation import stored, whole_matrix
from .._anndata.working_copy import working_copy
from ..pl._style import distinct

_LANDMARKS = 2000
_NEIGHBOURS = 4
_PERPLEXITY = 30


def tsne(points: NDArray[Any], used: NDArray[Any]) -> NDArray[Any]:
    """Lay out the `used` cells by t-SNE (van der Maaten and Hinton 2008).

    It keeps many lineages apart, which two principal components cannot. To keep it quick it runs on
    some of the cells, and each other cell goes to the median of the nearest of those.
    """
    from sklearn.manifold import TSNE
    from sklearn.neighbors import NearestNeighbors

    cells = np.random.default_rng(0).permutation(np.flatnonzero(used))
    marks, others = cells[:_LANDMARKS], cells[_LANDMARKS:]
    places = np.full((len(points), 2), np.nan, dtype=np.float32)
    model = TSNE(perplexity=min(_PERPLEXITY, len(marks) / 4), max_iter=400, angle=0.8)
    places[marks] = model.set_params(random_state=0).fit_transform(points[marks])
    if len(others):
        index = NearestNeighbors(n_neighbors=_NEIGHBOURS).fit(points[marks])
        near = marks[index.kneighbors(points[others], return_distance=False)]
        places[others] = np.median(places[near], axis=1)
    return places


_MOST_LINEAGES = 40
_FEWEST_CELLS = 20
_VALUES = 360_000
"""So many points of trends fit on a page, in about 4 MB."""
_MOST_ROWS = 50
_CONTROL = re.compile(r"control|ctrl|untreated|vehicle|dmso|mock|wt|wild.?type", re.IGNORECASE)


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
        self.adata, self.key = working_copy(adata, gene_symbols), key
        self.samples = get.design(self.adata, key=key)
        self.facts, self.options = self.samples.attrs, self.samples.attrs["options"]
        self.labels: dict[float, str] = self.samples.groupby("time")["label"].first().to_dict()
        self.conditions: list[str] = []
        if "condition" in self.samples:
            self.conditions = list(self.samples["condition"].cat.categories)
        self.reference = self._reference(reference)
        self.asked = list(dict.fromkeys(map(str, [] if genes is None else as_list(genes))))
        if self.asked:  # A wrong name should stop the report before its long steps.
            get.gene_means(self.adata, self.asked, key=key)
        if self.facts["cluster_key"] is None or cluster_key not in (
            None,
            self.facts["cluster_key"],
        ):
            tl.fates(self.adata, cluster_key, key=key)
            self.facts = get.design(self.adata, key=key).attrs
        self.cluster_key: str = self.facts["cluster_key"]
        self._colour_lineages()
        self.laid_out = self._lay_out()

    def _colour_lineages(self) -> None:
        """Give the lineages the colours that differ most, unless the user has chosen some."""
        if (slot := colors(self.cluster_key)) not in self.adata.uns:
            names = categories(self.adata, self.cluster_key)[1]
            ranks = np.argsort([name not in self.lineages for name in names], kind="stable")
            choices = distinct(len(names))
            self.adata.uns[slot] = [to_hex(choices[rank]) for rank in ranks.argsort()]

    def _lay_out(self) -> bool:
        """Add a layout if the maps would show two of many dimensions, and say whether it did."""
        use_rep = self.options["use_rep"]
        if self.facts["n_dims"] <= 2:
            return False
        places = get.embedding(self.adata, key=self.key)
        if places.attrs["basis"] != use_rep:
            return False
        self.adata.obsm["X_tsne"] = tsne(self.points, places["time"].notna().to_numpy())
        return True

    @property
    def points(self) -> NDArray[Any]:
        """The cells in the representation."""
        if (use_rep := self.options["use_rep"]) != "X":
            return stored(self.adata, use_rep)
        read = {name: self.options[name] for name in ("layer", "normalize")}
        return whole_matrix(Expression.from_adata(self.adata, **read))

    def _reference(self, name: str | None) -> str | None:
        if name is None:
            return next(
                filter(_CONTROL.fullmatch, self.conditions), next(iter(self.conditions), None)
            )
        if not self.conditions:
            raise ValueError("reference= names a condition, and this fit has no condition_key=.")
        return self.conditions[find_names(name, self.conditions, "condition")[0]]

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
        largest = cells.index[: np.clip((cells >= _FEWEST_CELLS).sum(), 2, _MOST_LINEAGES)]
        return [state for state in self.facts["end_states"] if state in largest]

    @property
    def by_lineage(self) -> dict[str, Any]:
        """The arguments that ask a verb for the lineages."""
        return {"groupby": self.cluster_key, "groups": self.lineages, "key": self.key}

    @property
    def by_condition(self) -> dict[str, Any]:
        """The arguments that ask a verb for the conditions."""
        return {"groupby": self.options["condition_key"], "key": self.key}

    @property
    def n_points(self) -> int:
        """About how many points a stored trend has."""
        return int(np.clip(3 * len(self.labels) - 2, 21 if len(self.lineages) > 10 else 41, 61))

    @property
    def n_rows(self) -> int:
        """How many genes each lineage, fate and comparison can list, if all are to have trends."""
        curves = len(self.lineages) + len(self.conditions)
        lists = 2 * len(self.lineages) + len(self.conditions)
        return int(np.clip(_VALUES // (self.n_points * curves * lists), 1, _MOST_ROWS))

    @property
    def found_ends(self) -> bool:
        """Whether the end states were found, and not taken from the user's clusters."""
        return self.cluster_key == Keys(self.key).clusters[1]

    @property
    def has_types(self) -> bool:
        """Whether the user's cells bear two or more labels."""
        return not self.found_ends and column(self.adata, self.cluster_key).nunique() > 1

    @property
    def others(self) -> list[str]:
        """The conditions that are compared with the reference."""
        return [name for name in self.conditions if name != self.reference]

    @property
    def is_one_cloud(self) -> bool:
        """Whether no labels were given, and one end state was found."""
        return self.found_ends and len(self.shares) == 1

    @cached_property
    def in_step(self) -> float:
        """The share of the variance in the cells' order that their samples explain, up to 1."""
        tl.cell_time(self.adata, key=self.key)
        names = Keys(self.key)
        times = column(self.adata, names.time[1]).rank(method="dense")
        ranks = column(self.adata, names.cell_time[1]).rank()
        explained = ranks.groupby(times).transform("mean").var()
        # Even cells that are in step differ in rank within their sample, so this is the most.
        most = times.rank().var()
        return float(explained / most)

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give the sampled times of a table the user's labels."""
        timed = ["time", "next_time", "first_time", "last_time", "peak_time", "onset"]
        columns = table.columns.intersection(timed)
        return table.assign(**{name: table[name].map(self.labels) for name in columns})

    def first_rows(self, ranked: pd.DataFrame, level: str) -> pd.DataFrame:
        """Return the first rows of each lineage, with the lineages in their order."""
        rows = ranked.groupby(level=level).head(self.n_rows).swaplevel().reset_index()
        return rows.sort_values(level, key=lambda own: own.map(self.lineages.index), kind="stable")

    def some_genes(self, n: int) -> list[str]:
        """Return the `n` genes that change most."""
        return list(get.heatmap(self.adata, n_genes=n, key=self.key)["gene"].unique())
