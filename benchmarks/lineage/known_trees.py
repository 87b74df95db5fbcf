"""Which types come from which, against trees that are known from biology.

The scorer and the peers are those of `bench/trees.py` in the folder that MIOFLOW_SC_SHARED names.
"""

from __future__ import annotations

import warnings

import pandas as pd

from benchmarks.common.studies import FOLDER, available, load, reference
from benchmarks.common.tables import save

STUDIES = ["worm_ciliated", "yuzwa2017", "treutlein2014", "termeg2025"]
SEEDS = range(3)
PEERS = {"plain": "Plain model", "neighbours": "Nearest neighbours", "transport": "Waddington-OT"}


def scores(name: str, method: str, seed: int, **options: object) -> pd.Series:
    """Return the share of right links, forwards and backwards alike, and the score of edges."""
    adata, trees = load(name), reference("trees")
    found = trees.score(trees.METHODS[method](adata, seed, **options), adata)
    return pd.Series(
        {"links": (found["forwards"] + found["backwards"]) / 2, "edges": found["edges"]}
    )


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    if available(STUDIES) != STUDIES:
        return
    # moscot needs an environment of its own, and the scorer's table holds its run.
    kept = pd.read_csv(FOLDER / "bench" / "trees.tsv", sep="\t").query("method == 'moscot'")
    kept = kept.assign(links=kept.eval("(forwards + backwards) / 2")).set_index("data")
    rows = {}
    for name in STUDIES:
        ours = pd.DataFrame([scores(name, "mioflow_sc", seed) for seed in SEEDS])
        peers = {label: scores(name, method, 0) for method, label in PEERS.items()}
        rows[name] = pd.DataFrame(
            {"mioflow-sc": ours.mean(), **peers, "moscot": kept.loc[name, ["links", "edges"]]}
        )
    for measure in ("links", "edges"):
        table = pd.DataFrame({name: row.loc[measure] for name, row in rows.items()}).T
        save(table.astype(float).reset_index(names="Data"), f"trees_{measure}")


if __name__ == "__main__":
    main()
