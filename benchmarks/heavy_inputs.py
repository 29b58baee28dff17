"""The tables of large counts and of gaps between visits in docs/performance.md. Each cell has a process of its own.

python benchmarks/heavy_inputs.py [counts] [gaps]
"""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from recording_trials import ManyVisitsTrial

import bayes_pwr as bp

warnings.simplefilter("ignore", bp.AnalysisWarning)
DEATH = bp.TimeToEvent("death", time="followed", status="died", terminal=True)
SAMPLING = {"chains": 2, "draws": 500, "tune": 300}


def with_one_large_count(n: int, largest: int, dated: bool) -> bp.Trial:
    """Death and then a count from 0 to 5, with 30% lost. The first subject is lost halfway, with the `largest`."""
    rng = np.random.default_rng(1)
    death = rng.exponential(3, n)
    lost = np.where(rng.random(n) < 0.3, rng.random(n), 1)
    frame = pd.DataFrame({"id": range(n), "arm": np.arange(n) % 2, "followed": np.minimum(death, lost)})
    frame["died"] = death < lost
    frame["total"] = np.minimum(rng.poisson(2 * frame["followed"] * rng.gamma(2, 0.5, n)), 5)
    frame.loc[0, ["followed", "died", "total"]] = 0.5, False, largest
    common: dict[str, Any] = {"arm": "arm", "treatment": 1, "control": 0, "horizon": 1, "id": "id"}
    if not dated:
        return bp.Trial(frame, layers=[DEATH, bp.Count("count", column="total", better="lower")], **common)
    owner = np.repeat(frame["id"], frame["total"])
    times = frame["followed"].to_numpy()[owner] * rng.random(len(owner))
    events = pd.DataFrame({"id": owner, "time": times, "event": "counted"})
    ends = pd.DataFrame({"id": frame["id"], "time": frame["followed"], "event": "end"})
    layers = [DEATH, bp.Count("count", event="counted", better="lower")]
    layout: dict[str, Any] = {"layout": "events", "time": "time", "status": "event", "subjects": frame}
    return bp.Trial(pd.concat([events, ends]), layers=layers, **layout, **common)


def cost_of(work: Callable[[], object]) -> str:
    """Its processor time, and this process's peak memory."""
    started = time.process_time()
    work()
    per_gigabyte = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_gigabyte
    return f"{time.process_time() - started:.1f} s, {gigabytes:.2f} GB"


def posterior_cost(n: int, largest: int, dated: bool, history: bool) -> str:
    """Of reading the trial and fitting it, once the compiled code is loaded."""
    bp.fit(with_one_large_count(100, largest, dated), history=history, draws=20, tune=20, chains=2)
    return cost_of(lambda: bp.fit(with_one_large_count(n, largest, dated), history=history, workers=1, **SAMPLING))


def gaps_cost(skipped: float, model: bp.Flexible | None, robust_check: bool) -> str:
    """Of a plug-in estimate for 1,000 subjects with 12 visits."""
    rng = np.random.default_rng(1)
    small, _ = ManyVisitsTrial("", n=100, visits=4).generate(rng)
    bp.plugin(small, bootstrap=0, robust_check=False)
    trial, _ = ManyVisitsTrial("", n=1000, skipped=skipped).generate(rng)
    return cost_of(lambda: bp.plugin(trial, model=model, bootstrap=0, robust_check=robust_check, workers=1))


def apart(function: Callable[..., str], *arguments: object) -> str:
    """The function's result in a new process."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def counts() -> None:
    """Print a row for each size and largest count."""
    kinds = list(product((False, True), repeat=2))
    for largest, history in product((5, 900, 9999), (False, True)):
        apart(posterior_cost, 100, largest, False, history)  # Compiling would count towards the peak.
    print("| Subjects | Largest count | Totals | Totals, with `history` | Dates | Dates, with `history` |")
    for n, largest in ((400, 5), (400, 100), (400, 900), (400, 9999), (4000, 5), (4000, 9999)):
        cells = [apart(posterior_cost, n, largest, dated, history) for dated, history in kinds]
        print(f"| {n:,} | {largest:,} | {' | '.join(cells)} |", flush=True)


def gaps() -> None:
    """Print a row for each share of skipped visits."""
    print("| Visits skipped | Normal model | … with its robust check | Flexible model |")
    for skipped in (0.0, 0.3):
        analyses = (None, False), (None, True), (bp.Flexible(), False)
        cells = [apart(gaps_cost, skipped, model, robust_check) for model, robust_check in analyses]
        print(f"| {skipped:.0%} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    tables = {"counts": counts, "gaps": gaps}
    for name in sys.argv[1:] or tables:
        tables[name]()
