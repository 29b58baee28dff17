"""docs/method.md applied literally to a plan and its CSV files. Shares no code with the package.

Unseen outcomes are simulated one subject at a time, so the model-based methods are met within Monte Carlo error.
"""

import csv
import math
import tomllib
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize, special, stats

MEASURED = ("continuous", "ordinal", "binary")


@dataclass(frozen=True)
class Seen:
    """One subject's record of one outcome. `value` is NaN if there is none."""

    value: float  # a time layer: 1 for an event, 0 for none
    followed: float = math.inf  # a time layer: until the event
    times: tuple | None = None  # a count's events, where the file gives them
    hidden: bool = False  # by a worse outcome, in the hce layout


@dataclass
class Subject:
    treated: bool
    stratum: str
    x: float
    seen: dict = field(default_factory=dict)
    stop: float = math.inf  # an observed terminal event by the horizon


def rows_of(path):
    with path.open(newline="") as stream:
        return list(csv.DictReader(stream))


def number(cell):
    return float(cell) if cell else math.nan


def rate(count, followed):
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.divide(count, followed)


def listed(value):
    return [str(one) for one in (value if isinstance(value, list) else [value])]


class Study:
    def __init__(self, path):
        plan = tomllib.loads(path.read_text())
        self.horizon, self.layers, data = plan.get("horizon", math.inf), plan["layers"], plan["data"]
        self.fit_on, self.compares_records = plan["fit_on"], True
        # An outcome goes by the name of the first layer that compares it.
        self.outcomes, self.outcome_of, names = {}, {}, {}
        for layer in self.layers:
            source = (layer["type"], *(str(layer.get(key)) for key in ("column", "time", "times", "event", "paramcd")))
            name = self.outcome_of[layer["name"]] = names.setdefault(source, layer["name"])
            self.outcomes.setdefault(name, layer)
        self.terminal = [name for name, layer in self.outcomes.items() if layer.get("terminal")]
        self.count_of = {
            name: other
            for name, layer in self.outcomes.items()
            for other, count in self.outcomes.items()
            if (layer["type"], count["type"]) == ("time", "count")
            and (
                layer.get("first_of") == other
                or any(layer.get(key, 0) == count.get(key) for key in ("event", "paramcd"))
                or layer.get("time", 0) == count.get("times", [None])[0]
            )
        }
        # How far each outcome is needed. A terminal event ends the others, so it is needed throughout.
        self.until = dict.fromkeys(self.outcomes, 0)
        for layer in self.layers:
            name = self.outcome_of[layer["name"]]
            own = self.horizon if name in self.terminal else layer.get("horizon", self.horizon)
            self.until[name] = max(self.until[name], own)
        self.rows = rows_of(path.parent / data["path"])
        people = rows_of(path.parent / data["subjects"]) if "subjects" in data else self.rows
        people = [row for row in people if all(row[key] == value for key, value in data.get("where", {}).items())]
        self.subjects = [self.read(row, [own for own in self.rows if own["id"] == row["id"]], plan) for row in people]

    def from_times(self, name, times, last):
        counted = tuple(t for t in times if t <= self.until[name])
        is_time = self.outcomes[name]["type"] == "time"
        return Seen(bool(times), min([*times, last])) if is_time else Seen(len(counted), last, counted)

    def from_worst(self, name, row):
        order, kind, value = list(self.outcomes), self.outcomes[name]["type"], number(row["value"])
        if not row["worst"] or order.index(row["worst"]) < order.index(name):
            return Seen(math.nan, hidden=bool(row["worst"]))
        if kind in MEASURED:
            return Seen(value)
        if row["worst"] != name:
            return Seen(0, float(row["last"]))
        return Seen(1, value) if kind == "time" else Seen(value, float(row["last"]))

    def read(self, row, own, plan):
        treated, data = row["arm"] in listed(plan["arms"]["treatment"]), plan["data"]
        subject = Subject(treated, row["site"] if plan["strata"] else "", float(row["x"]))
        follow_up = float(row[data["follow_up"]]) if "follow_up" in data else None
        for name, layer in self.outcomes.items():
            if data["layout"] == "hce":
                seen = self.from_worst(name, row)
            elif layer["type"] in MEASURED:
                cell, levels = row[layer["column"]], layer.get("levels", [0])
                seen = Seen(levels.index(cell) if cell and isinstance(levels[0], str) else number(cell))
            elif "column" in layer:
                seen = Seen(number(row[layer["column"]]), number(row.get(layer.get("exposure"), "inf")))
            elif "status" in layer:
                status, codes = row[layer["status"]], listed(layer.get("event", 1))
                seen = Seen(status in codes if status else math.nan, number(row[layer["time"]]))
            elif "time" in layer or "times" in layer:
                cells = [row[column] for column in listed(layer.get("times") or layer["time"])]
                seen = self.from_times(name, [float(cell) for cell in cells if cell], follow_up)
            elif data["layout"] == "long":
                found, codes = [r for r in own if r["outcome"] == layer["paramcd"]], listed(layer.get("event", "yes"))
                only_events = all(r["status"] in codes for r in self.rows if r["outcome"] == layer["paramcd"])
                last = next((float(r["time"]) for r in found if r["status"] not in codes), follow_up)
                seen = self.from_times(name, [float(r["time"]) for r in found if r["status"] in codes], last)
                seen = seen if found or only_events else Seen(math.nan)
            elif "paramcd" in layer:
                found = [r for r in own if r["PARAMCD"] == layer["paramcd"]]
                seen = Seen(found[0]["CNSR"] == "0", float(found[0]["AVAL"])) if found else Seen(math.nan)
            else:
                times = [float(r["time"]) for r in own if r["status"] in listed(layer["event"])]
                seen = self.from_times(
                    name, times, max(float(r["time"]) for r in own) if follow_up is None else follow_up
                )
            subject.seen[name] = seen
        deaths = [subject.seen[name].followed for name in self.terminal if subject.seen[name].value == 1]
        subject.stop = min([time for time in deaths if time <= self.horizon], default=math.inf)
        for name, layer in self.outcomes.items():
            followed = subject.seen[name].followed
            if layer["type"] == "count":
                if "column" in layer and "exposure" not in layer and (self.terminal or follow_up is not None):
                    followed = subject.seen[self.terminal[0]].followed if follow_up is None else follow_up
                followed = min(followed, self.until[name])
            subject.seen[name] = replace(subject.seen[name], followed=min([followed, *deaths]))
        visits = [
            time for name in self.outcomes if (time := self.visit(name)) < math.inf and subject.seen[name].value >= 0
        ]
        for name in self.terminal if visits else ():
            seen = subject.seen[name]
            if seen.value != 1:
                subject.seen[name] = Seen(0, max([*visits, *([seen.followed] if seen.value == 0 else [])]))
        return subject

    # What is known.

    def visit(self, name):
        """When a score with a horizon of its own was measured."""
        return self.outcomes[name].get("horizon", math.inf) if self.outcomes[name]["type"] in MEASURED else math.inf

    def exists(self, name, stop):
        return (stop == math.inf) | (stop > self.visit(name))

    def event_time(self, subject, name):
        seen = subject.seen[name]
        return seen.followed if seen.value == 1 and seen.followed <= self.until[name] else math.inf

    def is_missing(self, subject, name):
        exists = self.outcomes[name]["type"] not in MEASURED or self.exists(name, subject.stop)
        return exists and math.isnan(subject.seen[name].value) and not subject.seen[name].hidden

    def is_censored(self, subject, name):
        kind, seen = self.outcomes[name]["type"], subject.seen[name]
        if kind in MEASURED or math.isnan(seen.value) or (kind == "time" and self.event_time(subject, name) < math.inf):
            return False
        return seen.followed < min(subject.stop, self.until[name])

    def is_unseen(self, subject, name):
        return self.is_missing(subject, name) or self.is_censored(subject, name)

    def recorded(self, subject, name):
        """(value, censored). An event-free time is infinite, and a censored one is its follow-up."""
        seen = subject.seen[name]
        if self.outcomes[name]["type"] != "time" or math.isnan(seen.value):
            return seen.value, False
        return (seen.followed, True) if self.is_censored(subject, name) else (self.event_time(subject, name), False)

    # Comparing a pair. Values may be arrays of simulated outcomes.

    def above(self, layer, high, low):
        (own, own_censored), (other, other_censored), margin = high, low, layer.get("margin", 0)
        horizon = layer.get("horizon", self.horizon) if layer["type"] == "time" else math.inf
        if layer["type"] == "time":
            own = np.where(
                np.where(own_censored, np.greater_equal(own, horizon), np.greater(own, horizon)), np.inf, own
            )
            other = np.where(np.greater(other, horizon), np.inf, other)
        with np.errstate(invalid="ignore"):
            if "responder" in layer:
                cut = layer["responder"]
                cut = layer["levels"].index(cut) if isinstance(cut, str) else cut
                if layer["better"] == "higher":
                    decided = np.greater_equal(own, cut) & np.less(other, cut)
                else:
                    decided = np.greater(own, cut) & np.less_equal(other, cut)
            elif "margin_ratio" in layer:
                own = np.minimum(own, horizon)
                larger = np.greater(own, other) | own_censored
                decided = larger & (own >= np.multiply(other, layer["margin_ratio"]) - 1e-9)
            elif margin:
                decided = np.subtract(np.minimum(own, horizon), other) >= margin - 1e-9
            elif layer.get("compare") == "rate":
                decided = np.subtract(own, other) > 1e-9
            else:
                decided = np.greater(own, other) | (np.equal(own, other) & own_censored)
        return decided & np.isfinite(other) & ~np.asarray(other_censored)

    def count_above(self, layer, a, b):
        """Over the follow-up that the pair shares; totals decide only if no timing could undo it."""
        name = self.outcome_of[layer["name"]]
        if layer.get("compare") == "rate":
            return self.above(layer, *((rate(s.seen[name].value, s.seen[name].followed), False) for s in (a, b)))
        shared = min([s.seen[name].followed for s in (a, b) if self.is_censored(s, name)], default=math.inf)
        own, other = a.seen[name], b.seen[name]
        if own.times is not None:
            least, most = (sum(time <= shared for time in seen.times) for seen in (own, other))
        else:
            least, most = own.value if own.followed <= shared else 0 * own.value, other.value
        return self.above(layer, (least, False), (most, False))

    def verdict(self, a, b):
        """The classical comparison: (0 for a win or 1 for a loss, the layer, who is above, who is below)."""
        for k, layer in enumerate(self.layers):
            name = self.outcome_of[layer["name"]]
            for side, (high, low) in enumerate([(a, b), (b, a)]):
                if (
                    self.count_above(layer, high, low)
                    if layer["type"] == "count"
                    else self.above(layer, self.recorded(high, name), self.recorded(low, name))
                ):
                    return side if layer["better"] in ("higher", "later") else 1 - side, k, high, low
        return None

    def pooled(self, score):
        """`score(treated, controls)` of each stratum, with Mantel-Haenszel weights."""
        total = weights = 0
        for stratum in sorted({subject.stratum for subject in self.subjects}):
            ones, zeros = ([s for s in self.subjects if (s.stratum, s.treated) == (stratum, t)] for t in (True, False))
            if ones and zeros:
                weight = len(ones) * len(zeros) / (len(ones) + len(zeros))
                total, weights = total + weight * score(ones, zeros), weights + weight
        return total / weights

    def pair_scores(self, ones, zeros, weigh=lambda *_: 1):
        scores = np.zeros((2, len(self.layers), len(ones), len(zeros)))
        for i, a in enumerate(ones):
            for j, b in enumerate(zeros):
                if found := self.verdict(a, b):
                    scores[found[0], found[1], i, j] = weigh(*found[1:])
        return scores

    # The methods. Each gives (2, layers): the win and loss probabilities.

    def classical(self):
        return self.pooled(lambda ones, zeros: self.pair_scores(ones, zeros).mean(axis=(2, 3)))

    def ipcw(self):
        first = self.layers[0]["name"]

        def score(*arms):
            ones, zeros = ([s for s in arm if not any(self.is_missing(s, n) for n in self.outcomes)] for arm in arms)

            def still_followed(subject, time):
                arm, chance = ones if subject.treated else zeros, 1.0
                losses = [s.seen[first].followed for s in arm if self.is_censored(s, first)]
                for loss in {loss for loss in losses if loss < time}:
                    chance *= 1 - losses.count(loss) / sum(s.seen[first].followed >= loss for s in arm)
                return chance

            def weigh(k, high, low):
                time = self.event_time(low, self.outcome_of[self.layers[k]["name"]])
                return 1 / (still_followed(low, time) * still_followed(high, min(time, high.stop)))

            return self.pair_scores(ones, zeros, weigh).mean(axis=(2, 3))

        return self.pooled(score)

    def simulated(self, outcomes_of):
        """(2, layers, draws), from `outcomes_of(subject)`: each outcome's (values, censored), one a draw."""

        def score(ones, zeros):
            a, b = ([outcomes_of(subject) for subject in arm] for arm in (ones, zeros))
            tied, shares = True, []
            for layer in self.layers:
                name = self.outcome_of[layer["name"]]
                own = [np.array([s[name][part] for s in a])[:, None] for part in range(2)]
                other = [np.array([s[name][part] for s in b])[None] for part in range(2)]
                up, down = self.above(layer, own, other) & tied, self.above(layer, other, own) & tied
                sides = (up, down) if layer["better"] in ("higher", "later") else (down, up)
                shares.append([side.mean(axis=(0, 1)) for side in sides])
                tied = tied & ~up & ~down
            return np.array(shares).swapaxes(0, 1)

        return self.pooled(score)

    def completed(self, models, draws, rng, stop_at_drawn):
        """The posterior stops at drawn terminal events; the plug-in only at observed ones."""

        def outcomes_of(subject):
            values = {name: np.full(draws, float(self.recorded(subject, name)[0])) for name in self.outcomes}
            unseen = [name for name in self.outcomes if self.is_unseen(subject, name)]
            stop = np.full(draws, subject.stop)
            for name in [name for name in unseen if name in self.terminal]:
                values[name] = self.draw_time(subject, name, models[name], draws, rng)
                if stop_at_drawn:
                    stop = np.minimum(stop, np.where(values[name] <= self.horizon, values[name], np.inf))
            for name in unseen:
                kind, end = self.outcomes[name]["type"], np.minimum(stop, self.until[name])
                if kind in MEASURED:
                    score = self.draw_score(subject, name, models[name], end, rng)
                    values[name] = np.where(self.exists(name, stop), score, np.nan)
                elif kind == "count":
                    self.draw_count(subject, name, models[name], values, end, rng)
                elif name in self.terminal or name in models:
                    time = (
                        values[name]
                        if name in self.terminal
                        else self.draw_time(subject, name, models[name], draws, rng)
                    )
                    values[name] = np.where(time <= end, time, np.inf)
            for name in [name for name, layer in self.outcomes.items() if layer.get("compare") == "rate"]:
                alive = np.minimum(stop, self.until[name]) if name in unseen else subject.seen[name].followed
                values[name] = rate(values[name], alive)
            return {name: (value, np.zeros(draws, dtype=bool)) for name, value in values.items()}

        return self.simulated(outcomes_of)

    def standardised(self, models, draws, rng):
        nothing = dict.fromkeys(self.outcomes, Seen(math.nan))
        everyone = object.__new__(Study)
        twice = [Subject(arm, s.stratum, s.x, nothing) for s in self.subjects for arm in (True, False)]
        vars(everyone).update(vars(self), subjects=twice, sample=self.sample, compares_records=False)
        return everyone.completed(models, draws, rng, stop_at_drawn=False)

    def imputed(self, models, draws, rng):
        first = self.layers[0]["name"]

        def outcomes_of(subject):
            outcomes = {name: [np.full(draws, part) for part in self.recorded(subject, name)] for name in self.outcomes}
            end = min(subject.stop, self.horizon)
            until = subject.seen[first].followed if self.is_censored(subject, first) else end
            for name in [name for name in self.outcomes if name != first and self.is_unseen(subject, name)]:
                time = self.draw_time(subject, name, models[name], draws, rng)
                last = max(until, self.seen_until(subject, name))
                otherwise = last if last < end else np.inf
                outcomes[name] = [np.where(time <= until, time, otherwise), (time > until) & (last < end)]
            return outcomes

        return self.simulated(outcomes_of)

    # The working models. A model is its parameters by the names in a posterior's draws: numbers, or one a draw.

    def seen_until(self, subject, name):
        return 0 if self.is_missing(subject, name) else subject.seen[name].followed

    def predictor(self, treated, x, model):
        effect, slope = (next(v for k, v in model.items() if k.endswith(term)) for term in (", treatment", ", x"))
        return effect * (treated - 0.5) + slope * (x - np.mean([subject.x for subject in self.subjects]))

    def draw_time(self, subject, name, model, draws, rng):
        rate = np.exp(model["log cumulative hazard at the horizon"] + self.predictor(subject.treated, subject.x, model))
        so_far = (self.seen_until(subject, name) / self.horizon) ** model["shape"]
        time = self.horizon * (so_far + rng.exponential(size=draws) / rate) ** (1 / model["shape"])
        return self.as_recorded(name, time)

    def as_recorded(self, name, time):
        """Rounded up to the next assessment, unless no recorded time is compared."""
        step = self.outcomes[name]["assessed_at"]
        return np.round(np.ceil(time / step) * step, 9) if step and self.compares_records else time

    def draw_count(self, subject, name, model, values, end, rng):
        start, so_far = self.seen_until(subject, name), np.nan_to_num(subject.seen[name].value)
        first = next((time for time, count in self.count_of.items() if count == name), None)
        is_open = first is not None and self.is_unseen(subject, first)
        first_is_higher = is_open and self.rank(first) < self.rank(name)
        if first_is_higher:
            start, so_far = np.minimum(values[first], end), values[first] < np.inf
        rate = np.exp(model["log mean count at the horizon"] + self.predictor(subject.treated, subject.x, model))
        rate, size = rate / self.horizon, 1 / model["frailty variance"]
        frailty = rng.gamma(size + so_far, 1 / (size + rate * start), len(end))
        more = rng.poisson(frailty * rate * np.maximum(end - start, 0))
        values[name] = so_far + more
        if is_open and not first_is_higher:
            earliest = start + (end - start) * rng.beta(1, np.maximum(more, 1))
            values[first] = np.where(more > 0, self.as_recorded(first, earliest), np.inf)

    def draw_score(self, subject, name, model, end, rng):
        centre = self.predictor(subject.treated, subject.x, model)
        if self.outcomes[name]["type"] == "continuous":
            return model["mean"] + centre + model["scale"] * rng.normal(size=len(end))
        latent, levels = (
            centre + rng.logistic(size=len(end)),
            np.unique([s.seen[name].value for s in self.sample(name)]),
        )
        return levels[sum(latent > model[f"threshold {k}"] for k in range(1, len(levels)))]

    def rank(self, name):
        return list(self.outcomes).index(name)

    def sample(self, name):
        """Who a layer's model is fitted on."""
        kind = self.outcomes[name]["type"]
        usable = [s for s in self.subjects if not math.isnan(s.seen[name].value)]
        usable = [s for s in usable if s.seen[name].followed > 0 or (kind != "count" and s.seen[name].value)]
        higher = [
            (other, layer.get("horizon", self.horizon))
            for layer in self.layers[: self.layers.index(self.outcomes[name])]
            if layer["type"] == "time" and self.count_of.get(other := self.outcome_of[layer["name"]]) != name
        ]
        reached = [s for s in usable if all(self.event_time(s, other) > by for other, by in higher)]
        return reached if kind in MEASURED or self.fit_on == "reached" else usable

    def maximum_likelihood(self):
        follows = {name for name, count in self.count_of.items() if self.rank(count) < self.rank(name)}
        needed = [n for n in self.outcomes if n not in follows and any(self.is_unseen(s, n) for s in self.subjects)]
        return {name: self.maximise(name) for name in needed}

    def maximise(self, name):
        kind, sample = self.outcomes[name]["type"], self.sample(name)
        treated, x, value, followed = np.array(
            [(s.treated, s.x, s.seen[name].value, s.seen[name].followed) for s in sample], dtype=float
        ).T
        levels = np.unique(value)
        everyone = [s.seen[name].followed for s in self.subjects if not math.isnan(s.seen[name].value)]
        time = np.where(followed > 0, followed, min(t for t in everyone if t > 0) / 2) / self.horizon

        def named(point):
            if kind == "time":
                own = {"log cumulative hazard at the horizon": point[2], "shape": np.exp(point[3])}
            elif kind == "count":
                own = {"log mean count at the horizon": point[2], "frailty variance": np.exp(point[3]) + 1e-6}
            elif kind == "continuous":
                own = {"mean": point[2], "scale": np.exp(point[3])}
            else:
                thresholds = np.cumsum([point[2], *np.exp(point[3:])])
                own = {f"threshold {k}": threshold for k, threshold in enumerate(thresholds, 1)}
            return {", treatment": point[0], ", x": point[1]} | own

        def log_likelihood(point):
            model = named(point)
            centre, own = self.predictor(treated, x, model), list(model.values())[2:]
            if kind == "time":
                log_hazard = own[0] + centre + own[1] * np.log(time)
                each = value * (log_hazard + np.log(own[1] / time)) - np.exp(log_hazard)
                if step := self.outcomes[name]["assessed_at"]:
                    before = np.exp(own[0] + centre) * (np.maximum(followed - step, 0) / self.horizon) ** own[1]
                    in_stretch = np.log(np.exp(-before) - np.exp(-np.exp(log_hazard)))
                    each = np.where((value == 1) & (followed > 0), in_stretch, each)
                return each.sum()
            if kind == "count":
                mean = np.exp(own[0] + centre) * time
                return stats.nbinom.logpmf(value, 1 / own[1], 1 / (1 + own[1] * mean)).sum()
            if kind == "continuous":
                return stats.norm.logpdf(value, own[0] + centre, own[1]).sum()
            edges, grade = np.array([-np.inf, *own, np.inf]), np.searchsorted(levels, value)
            return np.log(special.expit(edges[grade + 1] - centre) - special.expit(edges[grade] - centre)).sum()

        start = np.zeros(len(levels) + 1 if kind in ("ordinal", "binary") else 4)
        start[2] = value.mean() if kind == "continuous" else 0
        with np.errstate(all="ignore"):
            best = optimize.minimize(lambda point: -log_likelihood(point) / len(x), start, jac="3-point", tol=1e-7)
        return named(best.x)
