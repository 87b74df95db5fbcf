"""What each part of the model is worth: the scores when it is taken out."""

from __future__ import annotations

import argparse
import io
import warnings
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from dataclasses import replace
from functools import partial
from itertools import product
from unittest.mock import patch

import anndata as ad
import numpy as np
import pandas as pd

import mioflow_sc as mf
from benchmarks.common.lineage_scores import on_true_descendants
from benchmarks.common.scores import against_clones
from benchmarks.common.studies import available, load
from benchmarks.common.tables import save
from benchmarks.lineage import known_trees
from benchmarks.lineage.calibration import mature_types
from benchmarks.lineage.landscapes import NO_FLOW, fate_error, thinned
from benchmarks.prediction.accuracy import REAL
from benchmarks.simulations.wells import Landscape
from mioflow_sc._flow import guides
from mioflow_sc._transport import coupling, settings, transport
from mioflow_sc._transport.metric import Metric

UNSEEN = ["termeg2025", "treutlein2014", "worm_ciliated", "yuzwa2017"]
"""No setting of the flow was chosen on these."""
_metric = Metric.from_cells


def _unwhitened(points: np.ndarray) -> Metric:
    metric, spread = _metric(points), points.var(axis=0).mean() ** 0.5
    height = settings.METRIC_HEIGHT**0.5 * spread
    return replace(metric, whitening=np.eye(points.shape[1]), height=height)


def _setting(**values: float) -> AbstractContextManager:
    return patch.multiple(settings, **values)


DESCENT = {
    "Nothing": nullcontext(),
    "Whitening": patch.object(Metric, "from_cells", _unwhitened),
    "Directions": _setting(METRIC_HEIGHT=1000),
    "Smoothing": _setting(SMOOTHING=0),
    "Least scale": _setting(LEAST_SCALE=0),
    "Loose marginals": _setting(TAU=10),
    "Bounds on the later marginal": _setting(RANGE=1e6),
    "Translation": _setting(SHIFT_ROUNDS=0),
    "Geodesic start": patch.object(coupling, "_geodesic_drift", lambda *_: None),
    "Smooth drift": _setting(DRIFT_ROUNDS=1),
    "Diffusion": _setting(DIFFUSION=0),
    "Sink": _setting(LOST=0),
    "Returning types": patch.object(transport, "_returning", lambda *_: np.zeros(1, bool)),
    "Walk past the last sample": _setting(WALK_STOP=0.999),
    "Lean of that walk": _setting(FORWARDS=0),
    "Discount of long walks": _setting(WALK_STOP=0.001),
}
FLOW = {
    "Bent middles": patch.object(guides, "midpoint_shifts", lambda _, middles, *__: 0 * middles),
    "Limit on the slopes": patch.object(guides, "_slopes", lambda a, b, s: (a + b) / s.sum()),
    "Slopes": patch.object(guides, "cubic_paths", lambda *given: _straight(*given)),
}


PAPER = {
    "No transport loss": {"training": mf.Training(local_steps=0, global_steps=0)},
    "No autoencoder": {"geometry": None},
    "Neither": {"training": mf.Training(local_steps=0, global_steps=0), "geometry": None},
    "More of the loss": {
        "training": mf.Training(local_steps=40, learning_rate=1e-3, batch_size=256)
    },
    "Flow in the embedding": {"geometry": mf.Geometry(space="latent", n_latent=16, steps=300)},
}
"""The paper's two parts taken out of our defaults, and given a larger part in them."""
SEEDS = range(3)


def _straight(
    states: np.ndarray, times: np.ndarray, children: np.ndarray, _: np.ndarray
) -> np.ndarray:
    chords = np.stack([states[k + 1][rows] - states[k] for k, rows in enumerate(children)])
    return np.stack([states[:-1], chords, 0 * chords, 0 * chords], axis=2)


def descent(forks: dict[str, ad.AnnData]) -> dict[str, float]:
    fit = partial(mf.tl.fit, **NO_FLOW)
    row = {
        name: known_trees.scores(name, "mioflow_sc", 0, **NO_FLOW)["links"]
        for name in known_trees.STUDIES
    }
    fit(worm := load("packer2019"), "embryo.time.bin")
    mf.tl.fates(worm, "cell.type")
    row["packer2019"] = on_true_descendants(worm, worm.obsm["mioflow_fates"])
    for name in ("larry", "larry_pca50"):
        fit(blood := load(name), "time", use_rep="X_ref")
        mf.tl.fates(blood, "cell_type", terminal=mature_types(blood))
        row[name] = against_clones(blood.obsm["mioflow_fates"], blood.obsm["clone_fates"])["skill"]
    return row | {name: fate_error(fit(fork, "day", copy=True)) for name, fork in forks.items()}


def energy(name: str) -> float:
    table = mf.tl.validate(load(name), "time", use_rep="X_ref")
    return table.query("method == 'mioflow'")["energy"].mean()


def paper_parts(name: str) -> pd.DataFrame:
    """Return the energy distance at the hidden times, for each seed and each variant."""
    adata = load(name)
    table = pd.DataFrame(index=SEEDS, columns=["Defaults", *PAPER], dtype=float)
    for seed, variant in product(SEEDS, table):
        options = {"use_rep": "X_ref", "max_refits": 2, "rng": seed} | PAPER.get(variant, {})
        with redirect_stdout(io.StringIO()):
            scores = mf.tl.validate(adata, "time", **options)
        table.loc[seed, variant] = scores.query("method == 'mioflow'")["energy"].mean()
    print(name, flush=True)
    return table


def paper_table() -> pd.DataFrame:
    """Return geometric means of the ratios to the defaults, and how far seeds move those."""
    logs = np.log(pd.concat({name: paper_parts(name) for name in sorted(REAL + UNSEEN)}))
    ratios = logs[list(PAPER)].sub(logs["Defaults"], axis=0)
    table = np.exp(ratios.groupby(level=0).mean())
    by_seed = np.exp(ratios.groupby(level=1).mean())
    table.loc["Mean"] = np.exp(ratios.mean())
    table.loc["Lowest mean of one seed"] = by_seed.min()
    table.loc["Highest mean of one seed"] = by_seed.max()
    return table


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["descent", "flow", "paper"])
    parts, needed = parser.parse_args().parts, [*REAL, *UNSEEN, "larry", "larry_pca50"]
    if available(needed) != needed:
        return
    if "descent" in parts:
        fork, rows = Landscape().sample(0), {}
        for name, without in DESCENT.items():
            with without:
                rows[name] = descent({"Even fork": fork, "Uneven fork": thinned(fork)})
        changes = (pd.DataFrame(rows).T - pd.Series(rows["Nothing"])).drop("Nothing")
        save(changes.reset_index(names="Taken out"), "ablation_descent")
    if "paper" in parts:
        save(paper_table().reset_index(names="Data"), "ablation_paper")
    if "flow" in parts:
        whole, columns = pd.Series({name: energy(name) for name in REAL + UNSEEN}), {}
        for part, without in FLOW.items():
            with without:
                columns[part] = pd.Series({name: energy(name) for name in whole.index}) / whole
        table = pd.DataFrame(columns)
        for label, names in {
            "Mean of the first nine": REAL,
            "Mean of the last four": UNSEEN,
        }.items():
            table.loc[label] = np.exp(np.log(table.loc[names]).mean())
        save(table.reset_index(names="Data"), "ablation_flow")


if __name__ == "__main__":
    main()
