"""Where the benchmarks find their data and their scorer, and where their tables go."""

from __future__ import annotations

import os
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

import anndata as ad
import pandas as pd

HERE = Path(__file__).resolve().parent
SHARED = Path(os.environ.get("MIOFLOW_SC_SHARED", HERE.parents[1] / "shared"))
RESULTS = HERE / "results"


def load(name: str) -> ad.AnnData:
    return ad.read_h5ad(_existing(SHARED / "data" / f"{name}.h5ad"))


def scorer(name: str = "holdout") -> ModuleType:
    """Import a scorer, with the peers that `make bench` installs within its reach."""
    sys.dont_write_bytecode = True
    sys.path += [str(_existing(SHARED / "bench")), str(HERE / ".peers")]
    return import_module(name)


def save(table: pd.DataFrame, name: str) -> None:
    """Print a table, and write it where the manual includes it from."""
    print(f"\n{name}\n{table.to_string(index=False, float_format='{:.3f}'.format)}", flush=True)
    table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.3f")


def _existing(path: Path) -> Path:
    if not path.exists():
        sys.exit(f"{path} is missing. Set MIOFLOW_SC_SHARED to the folder with data/ and bench/.")
    return path
