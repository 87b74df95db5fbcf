"""What a design allows its p-values to say."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ...._core.arrays import Array
from ...inputs.replicates import describe
from ...messages import info, warn
from ...store.fit import Fit
from .samples import Layout


@dataclass(frozen=True)
class Replication:
    """The units of a test, and any flaw of its design."""

    design: str | None
    """In words, if there are replicates."""
    flaw: str | None = None
    """Why it cannot be tested."""

    @classmethod
    def of(cls, fit: Fit, layout: Layout, sides: dict[str, Array] | None = None) -> Replication:
        """Judge a layout. `sides` holds masks of the levels that are compared."""
        samples = layout.samples
        if fit.replicates is None or len(np.unique(samples.replicates)) == 1:
            return cls(None)
        cells = layout.lumps.firsts[np.unique(layout.weights.indices)]
        design = describe(fit.replicates[cells], fit.times[cells], fit.conditions[cells])
        for name, side in (sides or {}).items():
            if (sole := layout.sole_replicate(side)) is not None:
                return cls(
                    design,
                    f"{name!r} is one batch, the replicate {fit.replicate_names[sole]!r}, so "
                    "the two are confounded",
                )
        if not layout.replicated:
            return cls(design, "no time has two replicates, so time and batch are confounded")
        saturated = len(samples.design) >= len(samples.levels)
        if saturated or any(map(layout.spent, (sides or {}).values())):
            return cls(design, "the covariates leave no difference between replicates to judge by")
        return cls(design)

    @property
    def holds(self) -> bool:
        """Whether replicates can be the units."""
        return self.design is not None and self.flaw is None

    @property
    def attrs(self) -> dict[str, Any]:
        """What goes with the table."""
        if self.design is None:
            return {"replication": "cell"}
        if self.flaw:
            return {"replication": "none", "design": f"cannot be tested: {self.flaw}"}
        return {"replication": "replicate", "design": self.design}

    def announce(self, where: str = "") -> None:
        """Warn of what the p-values cannot say."""
        if self.design is None:
            warn(
                f"Without replicates{where}, cells are the units, and the p-values speak of these "
                "samples only. Use them to rank. If you have two or more replicates, name their "
                "column in mf.tl.fit(replicate_key=)."
            )
        elif self.flaw:
            warn(
                f"This design cannot be tested{where}: {self.flaw}. The rows are ranked, and their "
                "p-values are NaN. A test needs two replicates or more."
            )
        else:
            info(f"    replicates{where}: {self.design}")

    def ranked(self, table: pd.DataFrame, pvalues: Array) -> pd.DataFrame:
        """Add the p-values, and sort by them and then by the effect."""
        table = table.assign(pvalue=pvalues, pvalue_adj=stats.false_discovery_control(pvalues))
        table = table.iloc[np.lexsort((-table["effect"].abs(), pvalues))].copy()
        if self.flaw:
            table[table.columns.intersection(["pvalue", "pvalue_adj", "ci_lower", "ci_upper"])] = (
                np.nan
            )
        table.attrs = self.attrs
        return table
