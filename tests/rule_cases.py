"""More random trials as files: those of `plan_cases`, with follow-up given apart, in every layout, with every rule."""

import numpy as np
import pandas as pd
from plan_cases import TIMES, hierarchy, histories, write_plan

LAYOUTS = ("wide", "events", "long", "hce", "wide")
EARLY, ADMISSIONS = 0.6, [f"a{k}" for k in range(12)]


def write_rule_case(seed, folder, n=80):
    rng = np.random.default_rng(seed)
    layout, horizon = LAYOUTS[seed % 5], None if seed % 13 == 12 else 1.0
    people, events = histories(rng, n, horizon or np.inf, coarsened=seed % 7 > 0, one_follow_up=True)
    people = with_more_columns(people, events, rng)
    data = {"path": "data.csv", "id": "id", "layout": layout, "follow_up": "last", "where": {"kept": "Y"}}
    if layout == "hce":
        layers, table = worst_outcomes(people, horizon or np.inf, rng)
        data |= {"parameter": "worst", "value": "value"}
    else:
        style = ("any", "death first", "any", "times")[seed % 4]
        layers = with_rules(hierarchy(rng, "wide" if layout == "wide" else "events", style), layout, rng)
        table = people if layout == "wide" else as_rows(people, events, layout)
    if layout in ("events", "long"):
        people.to_csv(folder / "subjects.csv", index=False)
        data |= {"subjects": "subjects.csv", "time": "time", "status": "status"}
        data |= {"parameter": "outcome"} if layout == "long" else {}
    table.sample(frac=1, random_state=seed).to_csv(folder / "data.csv", index=False)
    return write_plan(folder, horizon, data, ["T", "U"], layers, rng)


def with_more_columns(people, events, rng):
    rows = []
    for row in people.to_dict("records"):
        own = events[events["id"] == row["id"]]
        admissions = sorted(own["time"][own["status"] == "admission"])
        row |= dict(zip(ADMISSIONS, admissions + [None] * 12, strict=False))
        row["e_recovery"] = next(iter(own["time"][own["status"] == "recovery"]), None)
        row |= {"early_falls": rng.binomial(row["falls"] or 0, 0.6), "early_exposure": min(row["last"], EARLY)}
        alive = row["cause"] == "none" or row["last"] > EARLY
        row |= {f"early_{name}": row[name] if alive else None for name in ("score", "grade", "word", "response")}
        row |= {"arm": "U" if row["arm"] == "T" and rng.random() < 0.4 else row["arm"]}
        rows.append(row | {"kept": "Y" if rng.random() < 0.95 else "N"})
    return pd.DataFrame(rows, dtype=object)


def as_rows(people, events, layout):
    """Events alone. In the long layout, deaths also have censored rows, and some subjects have none."""
    events = events[events["status"] != "end"]
    if layout == "events":
        return events
    rows = events[~events["status"].isin(["death", "other"])].rename(columns={"status": "outcome"}).assign(status="yes")
    vital = people[["id"]].assign(outcome="vital", time=people["last"], status=people["cause"])
    return pd.concat([rows, vital[(np.arange(len(people)) % 19 > 0) | (people["cause"] != "none")]])


def with_rules(layers, layout, rng):
    def choose(*options):
        return options[rng.integers(len(options))]

    layers = [layer for layer in layers if layer["name"] != "again"]
    names, repeats = [layer["name"] for layer in layers], []
    admissions_end = choose({}, {"horizon": EARLY})
    for layer in layers:
        name, kind = layer["name"], layer["type"]
        layer.pop("first_of", None)
        if name == "death" and "other" not in names and rng.random() < 0.5:
            layer["event"] = ["other", "death"]
        if name in ("count", "admission", "recovery") and layout == "wide":
            for key in ("column", "exposure", "time", "status"):
                layer.pop(key, None)
            layer |= {"count": {"times": ADMISSIONS}, "admission": {"time": "a0"}}.get(name, {"time": "e_recovery"})
        elif name in (*TIMES, "count") and layout == "long":
            layer["paramcd"] = "vital" if name in ("death", "other") else layer.pop("event")
        layer |= admissions_end if name in ("count", "admission") else choose({}, {"horizon": EARLY})
        if "horizon" in layer and "column" in layer:
            layer |= {"column": f"early_{name}"} | ({"exposure": "early_exposure"} if kind == "count" else {})
        if kind == "count" and rng.random() < 0.5:
            layer |= {"compare": "rate", "margin": choose(0, 0.5, 1)}
        rules = {
            "time": [{"margin_ratio": 1.5}], "count": [{"margin_ratio": 1.5}, {"margin_ratio": 2}],
            "continuous": [{"margin_ratio": 1.1, "model": "normal"}, {"responder": 3.0}],
            "ordinal": [{"responder": "bad" if name == "word" else choose(2, 3)}],
        }.get(kind, [])  # fmt: skip
        if rules and rng.random() < 0.6:
            plain = {key: value for key, value in layer.items() if key != "margin"} | {"name": f"{name} again"}
            layer |= {"margin": 0} | choose(*rules)
            repeats += [plain | {"margin": choose(0, 2 if kind == "ordinal" else 0.2)}] * choose(0, 1)
        elif kind == "time" and "horizon" in layer and name != "admission":
            later = {key: value for key, value in layer.items() if key != "horizon"}
            repeats += [later | {"name": f"{name} again", "margin": choose(0, 0.3)}] * choose(0, 1)
    return layers + repeats


def worst_outcomes(people, horizon, rng):
    pool = [
        {"name": "death", "type": "time", "terminal": bool(rng.random() < 0.7), "better": "later"},
        {"name": "recovery", "type": "time", "better": "later"},
        {"name": "count", "type": "count", "better": "lower"},
    ]
    layers = [pool[0], *(pool[k] for k in 1 + rng.permutation(2)[: rng.integers(1, 3)])]
    layers.append(
        {"name": "score", "type": "continuous", "better": "higher"} | [{}, {"responder": 3.0}][rng.integers(2)]
    )
    for layer in layers:
        margin = {"time": 0.2, "count": 2}.get(layer["type"], 0) * int(rng.random() < 0.3)
        layer |= {"paramcd": layer["name"], "margin": margin}
    rows = []
    for row in people.to_dict("records"):
        values = {"death": row["last"] if row["cause"] == "death" else None, "recovery": row["e_recovery"]}
        values = {name: time for name, time in values.items() if time is not None and time <= horizon}
        values |= {"count": row["count"]} if row["count"] else {}
        worst = next((layer["name"] for layer in layers if layer["name"] in values), "score")
        unknown = row["falls"] is None and rng.random() < 0.5
        rows.append(row | ({} if unknown else {"worst": worst, "value": values.get(worst, row["score"])}))
    return layers, pd.DataFrame(rows, dtype=object)
