"""Trials that several test files use."""

import os
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_pwr as bp
from bayes_pwr.pairs import tiles
from bayes_pwr.prediction.independent import IndependentModels
from bayes_pwr.prediction.predictor import maximum_likelihood
from bayes_pwr.working_models.families.registry import assign

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
SMALL = DATA / "small.csv"
PLAN = SMALL.with_suffix(".toml").read_text(encoding="utf-8").replace('"small.csv"', f"'{SMALL}'")
HORIZON = 1.0
DEATH = bp.TimeToEvent("death", time="t1", status="d1", terminal=True)
ADMISSION = bp.TimeToEvent("admission", time="t2", status="d2")
SCORE = bp.Continuous("score", column="score", better="higher")
COUNT = bp.Count("count", column="count", exposure="exposure", better="lower")
# A layer with each of the rules other than a margin.
RULES = {
    "horizon": replace(ADMISSION, horizon=0.5),
    "margin_ratio": replace(ADMISSION, margin_ratio=2),
    "responder": replace(SCORE, responder=3),
    'compare = "rate"': replace(COUNT, compare="rate"),
}
QUICK = {"draws": 250, "tune": 300}


def plan(text=PLAN):
    """Write a plan in the current folder, by default that of the small trial."""
    Path("plan.toml").write_text(text, encoding="utf-8")
    return "plan.toml"


def some_strata(seed):
    return ["site"] if seed % 3 == 0 else []


def predictor_of(trial, model=None):
    models = IndependentModels(assign(trial.cohort, model), "all")
    return models.fit(trial.cohort, trial.cohort.modelled, maximum_likelihood)


def draws_of_first_subject(trial, predictor, n_draws):
    """By endpoint, the outcomes that are drawn for the frame's first subject."""
    cohort = trial.cohort.take(np.flatnonzero(trial.order == 0))
    return [one[:, 0] for one in predictor.complete(cohort, np.zeros(n_draws, int), np.random.default_rng(1)).outcomes]


def in_tiles(laws, rules, treated, weights, group, n_groups):
    """What `blocks.propagate` gives, by the route that takes any margins and curves."""
    shares = np.array(tiles.by_subject(laws, rules, treated, weights, group)) * weights[:, None]
    return np.stack([shares[:, treated & (group == g)].sum(axis=1) for g in range(n_groups)], axis=1)


def reference_file(name):
    folder = os.environ.get("BAYES_PWR_REFERENCE_DATA")
    if not folder:
        pytest.skip(f"{name} may not be redistributed; set BAYES_PWR_REFERENCE_DATA to a folder that holds it")
    return Path(folder).resolve() / name


def pbc_frame():
    return pd.read_csv(str(files("bayes_pwr") / "data" / "pbc.csv"))


def pbc(frame=None, **changes):
    arguments = {
        "arm": "trt", "treatment": 1, "control": 2, "horizon": 2000, "id": "id",
        "covariates": ["age", "sex", "bili", "albumin", "edema"],
        "layers": [
            bp.TimeToEvent("death", time="time", status="status", event=2, terminal=True),
            bp.TimeToEvent("transplant", time="time", status="status", event=1),
        ],
    }  # fmt: skip
    return bp.Trial(pbc_frame() if frame is None else frame, **arguments | changes)


def hf_action(**changes):
    arguments = {
        "arm": "trt_ab", "treatment": 1, "control": 0, "horizon": {"quantile": 0.95}, "covariates": ["age60"],
        "layout": "events", "id": "patid", "time": "time", "status": "status",
        "layers": [bp.TimeToEvent("death", event=1, terminal=True), bp.TimeToEvent("hospitalisation", event=2)],
    }  # fmt: skip
    return bp.Trial(pd.read_csv(reference_file("hfaction_cpx9.csv")), **arguments | changes)


def trial_of(frame, layers=(DEATH, ADMISSION), **changes):
    return bp.Trial(
        frame, **{"arm": "arm", "treatment": 1, "control": 0, "horizon": HORIZON, "layers": layers} | changes
    )


def random_frame(seed, n=40, coarsened=0.0, decimals=1):
    """Every kind of outcome. At one decimal, ties are heavy and events fall on 0 and on the horizon."""
    rng = np.random.default_rng(seed)
    arm, x = np.arange(n) % 2, rng.normal(size=n)
    death, admission, recovery = (
        np.round(scale * rng.weibull(shape, n) * np.exp(0.3 * arm - 0.3 * x), decimals)
        for scale, shape in ((1.2, 1.3), (0.8, 0.7), (1.0, 1.0))
    )
    leaves = np.where(rng.random(n) < coarsened, np.round(rng.random(n), decimals), 2.0)
    followed = np.minimum(death, leaves)
    frame = pd.DataFrame(
        {"arm": arm, "x": x, "site": rng.choice(list("abc"), n), "t1": followed, "d1": death <= leaves}
    )
    for k, time in ((2, admission), (3, recovery)):
        frame[f"t{k}"], frame[f"d{k}"] = np.minimum(time, followed), time <= followed
    frame["exposure"] = np.minimum(followed, HORIZON)
    frame["count"] = rng.poisson(2 * frame["exposure"] * rng.gamma(2, 0.5, n))
    frame["score"] = np.round(3 + 0.2 * arm + 0.2 * x + 0.4 * rng.normal(size=n), decimals)
    frame["grade"] = np.digitize(x + rng.logistic(size=n), [-1, 0, 1.5])
    frame["response"] = rng.random(n) < 0.4 + 0.2 * arm
    frame = frame.astype(dict.fromkeys(frame.columns[3:], float))
    for names in (["t2", "d2"], ["t3", "d3"], ["count"], ["score"], ["grade"], ["response"]):
        frame.loc[rng.random(n) < coarsened / 2, names] = np.nan
    # Most of the dead have no measurements; a few do.
    frame.loc[(followed <= HORIZON) & (rng.random(n) < 0.8), ["score", "grade", "response"]] = np.nan
    return frame


def frame_of_sites(n=400, n_sites=12, seed=1):
    """Every kind of outcome, in sites whose effects have an SD of 0.5. The score has an early visit."""
    rng = np.random.default_rng(seed)
    arm, x, site = np.arange(n) % 2, np.round(rng.normal(size=n), 3), rng.integers(n_sites, size=n)
    linear = -0.3 * arm + 0.4 * x + rng.normal(0, 0.5, n_sites)[site]
    death, admission = (rng.weibull(1.2, n) * scale * np.exp(-linear / 1.2) for scale in (1.8, 0.9))
    followed = np.round(np.minimum(death, rng.uniform(0.3, 2, n)), 5) + 1e-5
    frame = pd.DataFrame({"arm": arm, "x": x, "site": site + 1, "t1": followed, "d1": 1 * (death < followed)})
    frame["t2"], frame["d2"] = np.round(np.minimum(admission + 1e-5, followed), 5), 1 * (admission < followed)
    frame["t2"] = np.minimum(frame["t2"], frame["t1"])
    frame["free"] = 0.6 * frame["t2"]
    frame["exposure"] = np.minimum(followed, HORIZON)
    frame["count"] = rng.poisson(2 * frame["exposure"] * np.exp(linear) * rng.gamma(3, 1 / 3, n))
    frame["early"] = np.round(10 + 2 * (linear + rng.standard_t(5, n)), 3)
    frame["score"] = np.round(5 + 0.5 * frame["early"] + linear + rng.standard_t(4, n), 3)
    frame["grade"] = np.digitize(linear + rng.logistic(size=n), [-1, 0, 1.5])
    frame["response"] = 1 * (linear + rng.logistic(size=n) > 0)
    frame = frame.astype(dict.fromkeys(["grade", "response"], float))
    frame.loc[followed < 0.5, "early"] = np.nan
    frame.loc[followed < HORIZON, ["score", "grade", "response"]] = np.nan
    return frame


def completed_frame(frame, seed):
    """A `random_frame` with its death, admission, count, score and grade completed by no model in particular."""
    rng = np.random.default_rng(seed)
    n = len(frame)
    completed = frame.copy()
    is_lost = (frame.d1 == 0) & (frame.t1 < HORIZON)
    death = frame.t1 + 0.1 + np.round(rng.exponential(1, n), 1)
    completed["t1"] = frame.t1.mask(is_lost, np.minimum(death, 2.0))
    completed["d1"] = frame.d1.mask(is_lost, 1.0 * (death <= 2))
    end = np.minimum(completed.t1, HORIZON)

    is_open = frame.d2.isna() | ((frame.d2 == 0) & is_lost)
    admission = frame.t2.fillna(0) + 0.1 + np.round(rng.exponential(0.5, n), 1)
    completed["t2"] = frame.t2.mask(is_open, np.minimum(admission, completed.t1))
    completed["d2"] = frame.d2.mask(is_open, 1.0 * (admission <= completed.t1))
    unseen_time = end - frame.exposure.mask(frame["count"].isna(), 0)
    completed["count"] = frame["count"].fillna(0) + rng.poisson(3 * unseen_time)
    completed["exposure"] = end
    for name, drawn in (("score", np.round(rng.normal(3, 0.5, n), 1)), ("grade", rng.integers(0, 4, n))):
        completed[name] = frame[name].mask(frame[name].isna() & ~((completed.d1 == 1) & (completed.t1 <= 1)), drawn)
    return completed


def random_hierarchy(seed, margins=True, death_first=False):
    """Death and up to four other layers, in any order and direction, perhaps using one endpoint twice."""
    rng = np.random.default_rng([seed, 1])

    def margin(*choices):
        return float(rng.choice([0, *choices])) if margins else 0.0

    def better():
        return str(rng.choice(["higher", "lower"]))

    pool = [
        bp.TimeToEvent("admission", time="t2", status="d2", margin=margin(0.2, 0.3)),
        bp.TimeToEvent("recovery", time="t3", status="d3", better="earlier", margin=margin(0.2)),
        bp.Count("count", column="count", exposure="exposure", better=better(), margin=margin(2)),
        bp.Continuous("score", column="score", better=better(), margin=margin(0.2, 0.3)),
        bp.Ordinal("grade", column="grade", levels=[0, 1, 2, 3], better=better(), margin=margin(2)),
        bp.Binary("response", column="response", better=better()),
    ]
    layers = [pool[k] for k in rng.permutation(len(pool))[: rng.integers(1, 5)]]
    death = bp.TimeToEvent("death", time="t1", status="d1", terminal=True, margin=0 if death_first else margin(0.2))
    layers.insert(0 if death_first else rng.integers(len(layers) + 1), death)
    wide = [layer for layer in layers if layer.margin]
    if wide and rng.random() < 0.5:
        layers.append(
            type(wide[0])(**vars(wide[0]) | {"name": "again", "margin": wide[0].margin / 2 * rng.integers(2)})
        )
    return layers


def shares(result):
    """(2, layers): a result's win and loss probabilities."""
    return np.array([[layer[side]["estimate"] for layer in result.to_dict()["layers"]] for side in ("win", "loss")])
