"""The tests of abundance, of pace, and of one gene at many times."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from timeit import repeat

import anndata as ad
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import mioflow_sc as mf
from benchmarks.common.tables import save
from benchmarks.simulations import arms
from benchmarks.simulations.experiments import ARMS, DESIGNS

SIDES = ARMS[::-1]
Run = tuple[str, int]
"""A design, and its number of replicates."""


def _fitted_once(adata: ad.AnnData) -> ad.AnnData:
    adata.obsm["X_pca"] = adata.X.copy()
    return arms.fitted(adata, normalize=False)


def abundance(run: Run, seeds: range = range(40)) -> Iterator[dict[str, float]]:
    first = _fitted_once(arms.typed(*run, 0))
    for seed in seeds:
        both = [arms.with_fit_of(arms.typed(*run, seed, fold=fold), first) for fold in (1, 2)]
        shares = mf.get.abundance(both[0], "cell_type", groupby="arm").query("group == 'control'")
        null, doubled = (mf.tl.compare_abundance(own, "cell_type", *SIDES) for own in both)
        yield {
            "called, none changes": (null["pvalue"] < 0.05).mean(),
            "others called, one doubles": (doubled["pvalue"].drop("t0") < 0.05).mean(),
            "that one found": doubled.loc["t0", "pvalue"] < 0.05,
            "found after adjusting": doubled.loc["t0", "pvalue_adj"] < 0.05,
            "cover of shares": _cover(shares, both[0].uns["control"].ravel()),
        }


def pace(run: Run, seeds: range = range(5)) -> Iterator[dict[str, float]]:
    for seed in seeds:
        both = (arms.fitted(arms.paced(*run, seed, speed=speed)) for speed in (1, 0.7))
        same, slow = (mf.tl.compare_pace(own, *SIDES) for own in both)
        times = slow.index.to_numpy()
        yield {
            "largest error at 0.7": (slow["reference_time"] - 0.7 * times).abs().max() / times[-1],
            "cover at 0.7": _cover(slow, 0.7 * times),
            "cover of no delay": _cover(same, times),
            "width": (same["ci_upper"] - same["ci_lower"]).mean() / times[-1],
        }


def _cover(table: pd.DataFrame, truth: np.ndarray) -> float:
    return float(((table["ci_lower"] <= truth) & (truth <= table["ci_upper"])).mean())


def pulse(run: Run, seeds: range = range(100)) -> Iterator[dict[str, float]]:
    first = _fitted_once(arms.pulsed(*run, 0))
    for seed in seeds:
        both = (arms.with_fit_of(arms.pulsed(*run, seed, longer=days), first) for days in (0, 3))
        null, longer = (mf.tl.compare(own, "arm", *SIDES)["pvalue"].iloc[0] for own in both)
        yield {"called, same pulse": null < 0.05, "found, twice as long": longer < 0.05}


def pace_times(counts: tuple[int, ...] = (12, 25, 50, 100)) -> pd.DataFrame:
    """Time `compare_pace` on courses with more and more times, and three replicates that recur."""
    rng, seconds = np.random.default_rng(0), []
    for n_times in counts:
        arm, day, number, _ = np.indices((2, n_times, 3, 20)).reshape(4, -1)
        progress = day / n_times * (1 - 0.2 * arm)
        points = np.cos(np.outer(progress, np.arange(20) / 4)) + rng.normal(0, 0.1, (len(day), 20))
        obs = pd.DataFrame({"day": day, "arm": np.take(ARMS, arm), "replicate": number})
        adata = _fitted_once(ad.AnnData(points, obs.rename(index=str)))
        seconds.append(min(repeat(partial(mf.tl.compare_pace, adata, *SIDES), number=1, repeat=3)))
    table = pd.DataFrame({"Times": counts, "Seconds": seconds})
    each = table["Seconds"] / table["Times"]
    return table.assign(**{"For each time, over the first row": each / each[0]})


def measured(function: Callable[[Run], Iterator[dict[str, float]]]) -> pd.DataFrame:
    runs = list(product(DESIGNS, (2, 3, 6)))
    means = Parallel(2)(delayed(lambda run: pd.DataFrame(function(run)).mean())(r) for r in runs)
    return pd.DataFrame(runs, columns=["Design", "Replicates"]).join(pd.DataFrame(means))


def main() -> None:
    save(pace_times(), "conditions_pace_times")
    for function in (abundance, pace, pulse):
        save(measured(function), f"conditions_{function.__name__}")


if __name__ == "__main__":
    main()
