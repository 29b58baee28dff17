"""Random trials written as files: every type of layer, layout, margin, direction, terminal setting and stratum."""

import json

import numpy as np
import pandas as pd

LAYOUTS = ("wide", "events", "adtte")
# Narrower hierarchies come up often, because IPCW, imputation and the plug-in accept only those.
STYLES = ("any", "death first", "times without margins", "times")
GRADES = ["none", "mild", "bad", "worst"]
TIMES = ("death", "other", "admission", "recovery")


def write_case(seed, folder, n=80, style=None):
    """Returns the plan's path. Times have one decimal, so ties are heavy and fall on 0 and on the horizon."""
    rng = np.random.default_rng(seed)
    layout, style = LAYOUTS[seed % 3], style or STYLES[seed % 4]
    horizon = None if seed % 11 == 10 else 1.0
    people, events = histories(rng, n, horizon or np.inf, coarsened=seed % 5 > 0, one_follow_up=layout == "events")
    layers = hierarchy(rng, layout, style)
    data = {"path": "data.csv", "id": "id", "layout": layout}
    if layout == "wide":
        table = people
    else:
        people.to_csv(folder / "subjects.csv", index=False)
        data["subjects"] = "subjects.csv"
        table = events if layout == "events" else as_adtte(people)
        data |= {"time": "time", "status": "status"} if layout == "events" else {}
    table.sample(frac=1, random_state=seed).to_csv(folder / "data.csv", index=False)
    return write_plan(folder, horizon, data, "T", layers, rng)


def write_plan(folder, horizon, data, treatment, layers, rng):
    plan = {
        **({"horizon": horizon} if horizon else {}),
        "covariates": ["x"],
        "strata": ["site"] if rng.random() < 0.5 else [],
        "fit_on": "reached" if rng.random() < 0.3 else "all",
        "data": data,
        "arms": {"column": "arm", "treatment": treatment, "control": "C"},
        "layers": layers,
    }
    # Half of the trials take their times as rounded up to one decimal, and half as exact.
    assessed_at = 0.1 if rng.random() < 0.5 else []
    plan["layers"] = [layer | {"assessed_at": assessed_at} if layer["type"] == "time" else layer for layer in layers]
    (folder / "plan.toml").write_text("\n".join(f"{key} = {toml(value)}" for key, value in plan.items()))
    return folder / "plan.toml"


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    return "[\n" + ",\n".join(map(toml, value)) + "]" if isinstance(value, list) else json.dumps(value)


def histories(rng, n, horizon, coarsened, one_follow_up):
    """A row per subject, and an event list. One frailty drives every outcome, so no working model is right."""
    people, events = [], []

    def leaves():
        return round(rng.random(), 1) if coarsened and rng.random() < 0.3 else 2.0

    for i in range(n):
        treated, x, frailty = i % 5 < 2, round(rng.normal(), 2), rng.gamma(2, 0.5)
        rate = frailty * np.exp(0.3 * x - 0.3 * treated)
        death, other, recovery = (round(rng.weibull(1.2) * scale / rate, 1) for scale in (3, 3.5, 2.5))
        cause, death = ("death", death) if death <= other else ("other", other)
        traced = leaves()
        row = {"id": f"S{i}", "arm": "CT"[treated], "site": "abcc"[i % 4], "x": x}
        row |= {"last": min(death, traced), "cause": cause if death <= traced else "none"}
        # Other outcomes may be lost sooner than vital status.
        followed = row["last"] if one_follow_up else min(row["last"], leaves())
        admissions = sorted(t for t in rng.uniform(0, 2, rng.poisson(1.6 * rate)).round(1) if t <= followed)
        row |= {"t_admission": min([*admissions, followed]), "d_admission": int(bool(admissions))}
        row |= {"t_recovery": min(recovery, followed), "d_recovery": int(recovery <= followed)}
        row |= {"count": sum(t <= horizon for t in admissions), "exposure": min(followed, horizon)}
        row["falls"] = rng.poisson(rate * min(row["last"], horizon))
        row["score"] = round(3 + 0.2 * treated - 0.2 * rate + 0.4 * rng.normal(), 1)
        grade = int(np.digitize(0.5 * rate + rng.logistic(), [-0.5, 0.5, 1.5]))
        row |= {"grade": 2 * grade, "word": GRADES[grade], "response": int(rng.random() < 0.4 + 0.2 * treated)}
        together = [["t_admission", "d_admission", "count"], ["t_recovery", "d_recovery"], ["falls"]]
        for names in [*together, ["score"], ["grade", "word"], ["response"]]:
            # Most subjects who were not seen at the horizon have no measurements; a few do.
            gone = names not in together and row["last"] < 1 and rng.random() < 0.8
            if gone or (coarsened and rng.random() < 0.12):
                row |= dict.fromkeys(names)
        people.append(row)
        own = [("admission", t) for t in admissions] + [("recovery", recovery)] * int(recovery <= followed)
        own.append((row["cause"].replace("none", "end"), row["last"]))
        events += [{"id": row["id"], "time": time, "status": status} for status, time in own]
    return pd.DataFrame(people, dtype=object), pd.DataFrame(events)


def as_adtte(people):
    rows = []
    for row in people.to_dict("records"):
        for name in TIMES:
            fatal = name in ("death", "other")
            time, event = (row["last"], row["cause"] == name) if fatal else (row[f"t_{name}"], row[f"d_{name}"])
            if time is not None:
                rows.append({"id": row["id"], "PARAMCD": name, "AVAL": time, "CNSR": 0 if event else 1 + len(rows) % 2})
    return pd.DataFrame(rows)


def hierarchy(rng, layout, style):
    def choose(*options):
        return options[rng.integers(len(options))]

    def time_layer(name):
        fatal = name in ("death", "other")
        if layout == "wide":
            columns = {"time": f"t_{name}", "status": f"d_{name}"}
            source = {"time": "last", "status": "cause", "event": name} if fatal else columns
        else:
            source = {"event" if layout == "events" else "paramcd": name}
        terminal = fatal and rng.random() < 0.8
        return {"type": "time", **source, "terminal": terminal, "margin": choose(0, 0, 0.2, 0.3)}

    totals = {"column": "count", "exposure": "exposure"}
    pool = {name: time_layer(name) for name in TIMES}
    if not style.startswith("times"):
        pool |= {
            "count": {
                "type": "count",
                **({"event": "admission"} if layout == "events" else totals),
                "margin": choose(0, 1, 2),
            },
            "falls": {"type": "count", "column": "falls", "margin": choose(0, 2)},
            "score": {"type": "continuous", "column": "score", "margin": choose(0, 0.2, 0.3)},
            "grade": {"type": "ordinal", "column": "grade", "margin": choose(0, 2, 4)},
            "word": {"type": "ordinal", "column": "word", "levels": GRADES, "margin": choose(0, 2)},
            "response": {"type": "binary", "column": "response"},
        }
    names = [str(name) for name in rng.permutation(list(pool))[: rng.integers(2, 5)]]
    if "count" in pool and rng.random() < 0.6:
        for name in ("count", "admission", "death")[:: choose(1, 2)]:
            names.insert(rng.integers(len(names) + 1), name)
    if style.endswith("death first"):
        names = ["death", *(name for name in names if name != "other")]
        pool["death"]["margin"] = 0
    names = list(dict.fromkeys(names))
    if layout != "events" and "count" in names:
        pool["admission"]["first_of"] = "count"
    layers = []
    for name in names:
        directions = ("later", "earlier") if pool[name]["type"] == "time" else ("higher", "lower")
        layers.append({"name": name, **pool[name], "better": choose(*directions)})
        if style == "times without margins":
            layers[-1]["margin"] = 0
    if (wide := [layer for layer in layers if layer.get("margin")]) and rng.random() < 0.5:
        # A repeat may leave out what the first layer said of the outcome.
        first = choose(*wide)
        again = {
            key: value for key, value in first.items() if key not in choose((), ("levels", "exposure", "first_of"))
        }
        place = rng.integers(layers.index(first), len(layers)) + 1
        layers.insert(place, again | {"name": "again", "margin": choose(0, first["margin"] / 2)})
    return layers
