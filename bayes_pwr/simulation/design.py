"""A planned trial, described by hazards, effects, dropout and missingness."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.errors import require_whole
from bayes_pwr.pairs.rule import Rule
from bayes_pwr.running import stream
from bayes_pwr.schema import parse
from bayes_pwr.simulation.changing_rates import Change, Events, event_time, recurrent_events
from bayes_pwr.simulation.design_schema import ByArmTable, DesignLayer, DesignTable, effect_of
from bayes_pwr.simulation.generator import complete_win_ratio, go_missing
from bayes_pwr.trial.specification.external import External
from bayes_pwr.trial.specification.layers import Binary, Continuous, Count, Layer, Ordinal, TimeToEvent
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working_models.prior import Prior

_MEASURED = ("binary", "ordinal", "continuous")


class _Subjects(NamedTuple):
    treated: Bools
    risk: Floats
    stop: Floats
    values: list[Floats]  # at the horizon; infinity if event-free, NaN if nonexistent
    dated: dict[int, Events]  # by count layer, where the dates bear on anything


class Design:
    """A trial to simulate.

    Subjects have one standard normal covariate, `risk`.

    Parameters
    ----------
    horizon : float
        The time at which outcomes are compared.
    layers : list of dict
        Each has the keys of a design file's `[[layers]]`.
    n : int
        The number of subjects in both arms together.
    allocation : float
        The share treated.
    dropout : float
        The share who leave, at a uniform time before the horizon.
    missing_by_risk, missing_by_arm : float
        How much the log odds of a layer being missing rise per unit of risk, and under treatment.
    follow_up : list of float, optional
        The shortest and the longest follow-up under staggered entry. It is uniform between them.
    dropout_after_event : float or dict, optional
        The share who leave after their first non-terminal event, or one for each of "treatment" and "control".
    dropout_delay : float, optional
        How long after that event they leave, on average. By default they leave at once.
    traced : bool
        Whether terminal layers are still followed after dropout.
    accrual : float, optional
        So many subjects enter in a unit of time, at random, and the arms stay in balance.
    min_follow_up : float, optional
        The trial ends so long after the last entry. By default it ends at that subject's horizon.
    external : dict, optional
        The number `n` of external controls, and their `discount`.

    Examples
    --------
    >>> import bayes_pwr as bp
    >>> death = {"name": "death", "type": "time", "terminal": True, "hazard": 0.01, "hazard_ratio": 0.7}
    >>> trial = bp.Design(horizon=36, n=400, layers=[death], dropout=0.1).simulate(seed=1)
    >>> sum(trial.n.values())
    400
    """

    def __init__(
        self,
        *,
        horizon: float,
        layers: Sequence[Mapping[str, Any]],
        n: int = 300,
        allocation: float = 0.5,
        dropout: float = 0.0,
        missing_by_risk: float = 0.0,
        missing_by_arm: float = 0.0,
        follow_up: Sequence[float] | None = None,
        dropout_after_event: float | Mapping[str, float] | None = None,
        dropout_delay: float | None = None,
        traced: bool = False,
        accrual: float | None = None,
        min_follow_up: float | None = None,
        external: Mapping[str, float] | None = None,
    ) -> None:
        tables = [{k: vars(v) if isinstance(v, Prior) else v for k, v in layer.items()} for layer in layers]
        require_whole("n", n, 20, limits.SUBJECTS)
        self._given: dict[str, Any] = {
            "horizon": horizon, "layers": tables, "n": int(n), "allocation": allocation, "dropout": dropout,
            "missing_by_risk": missing_by_risk, "missing_by_arm": missing_by_arm,
            "follow_up": list(follow_up) if isinstance(follow_up, tuple) else follow_up,
            "dropout_after_event": dropout_after_event, "dropout_delay": dropout_delay, "traced": traced or None,
            "accrual": accrual, "min_follow_up": min_follow_up, "external": external,
        }  # fmt: skip
        self._table = parse(DesignTable, self._given, "Design")
        # Each layer's effect, then the late effects of those that change.
        effects = [effect_of(layer) for layer in self._table.layers]
        self._table.check()
        self._changing = [k for k, layer in enumerate(self._table.layers) if layer.change_at]
        self.effects = np.array(effects + [effect_of(self._table.layers[k], late=True) for k in self._changing])
        self._declared = [_declare(layer, k) for k, layer in enumerate(self._table.layers)]
        self.n = int(n)
        self.accrual = accrual
        self.min_follow_up = min_follow_up
        self.borrows = external is not None

    def replace(self, **changes: Any) -> "Design":
        """The same design with some arguments changed."""
        return Design(**self._given | changes)

    def simulate(self, seed: int = 1) -> Trial:
        """One trial, with each effect at its median."""
        return self.generate(stream(seed))[0]

    def population_win_ratio(self, multiple: float = 1.0) -> float:
        """From a million simulated subjects, with each effect at its median, or at a multiple of that on its log."""
        # In batches, as margins cost the square of a batch's size.
        margins = any(layer.margin for layer in self._table.layers[:-1])
        batches, size = (50, 20_000) if margins else (1, 1_000_000)
        effects = multiple * self.effects[:, 0]
        ratios = [self._oracle(self._subjects(self._arms(size), effects, stream(0, b))) for b in range(batches)]
        return float(np.exp(np.mean(np.log(ratios))))

    def __repr__(self) -> str:
        return f"<Design: {' > '.join(layer.name for layer in self._table.layers)}; horizon {self._table.horizon:g}>"

    def describe(self) -> dict[str, Any]:
        """The settings that name it in a study's table and checkpoint."""
        courses = [layer.course for layer in self._table.layers]
        layers = repr(self._table.layers) + (repr(courses) if any(courses) else "")
        settings = self._table.model_dump(exclude_none=True) | {"layers": layers}
        return {key: str(value) if isinstance(value, list | dict) else value for key, value in settings.items()}

    def generate(
        self, rng: np.random.Generator, effects: Floats | None = None, drift: float = 0.0
    ) -> tuple[Trial, float]:
        """`effects` are on each model's linear scale."""
        people = self._subjects(self._arms(self.n), self.effects[:, 0] if effects is None else effects, rng)
        subjects, events = self._observe(people, self._table.follow_up, rng)
        more: dict[str, Any] = {}
        if self.accrual is not None:
            subjects["entry"] = _entries(people.treated, self.accrual, rng)
            more["entry"] = "entry"
            more["cutoff"] = self.min_follow_up and subjects["entry"].max() + self.min_follow_up
        if (external := self._table.external) is not None:
            outside = self._subjects(np.ones(external.n, dtype=bool), -drift * self.effects[:, 0], rng)
            roster, their_events = self._observe(outside._replace(treated=~outside.treated), None, rng)
            more["external"] = External(their_events, discount=external.discount, subjects=roster)
        trial = Trial(
            events, layout="events", id="id", time="time", status="event", subjects=subjects, arm="arm",
            treatment="treatment", control="control", horizon=self._table.horizon, covariates=["risk"],
            layers=self._declared, **more,
        )  # fmt: skip
        return trial, self._oracle(people)

    def _arms(self, n: int) -> Bools:
        return np.arange(n) < np.clip(round(n * self._table.allocation), 1, n - 1)

    def _subjects(self, treated: Bools, effects: Floats, rng: np.random.Generator) -> _Subjects:
        table = self._table
        n = len(treated)
        risk = rng.standard_normal(n)
        predictors = [effects[k] * treated + layer.risk * risk for k, layer in enumerate(table.layers)]
        changes = dict.fromkeys(range(len(table.layers)), Change(np.full(n, np.inf), np.ones(n)))
        for k, late in zip(self._changing, effects[len(table.layers) :], strict=True):
            changes[k] = Change(np.full(n, table.layers[k].change_at), np.exp((late - effects[k]) * treated))
        waits = {
            k: rng.standard_exponential(n) / (layer.hazard * np.exp(predictors[k]))
            for k, layer in enumerate(table.layers)
            if layer.type == "time"
        }
        times = {k: event_time(waits[k], table.layers[k].shape, [changes[k]]) for k in waits}
        dated = {}
        for k, layer in enumerate(table.layers):
            if layer.type == "count" and (layer.course or table.dropout_after_event):
                dated[k] = recurrent_events(_rate(layer, predictors[k], rng), changes[k], table.horizon, rng)
        harms = [
            Change(dated[k].first(n) if k in dated else times[k], np.full(n, layer.death_hazard_ratio))
            for k, layer in enumerate(table.layers)
            if layer.death_hazard_ratio
        ]
        for k in (k for k in waits if table.layers[k].terminal and harms):
            times[k] = event_time(waits[k], table.layers[k].shape, [changes[k], *harms])
        stop = np.min([np.full(n, np.inf), *(times[k] for k in times if table.layers[k].terminal)], axis=0)
        end = np.minimum(stop, table.horizon)
        values = []
        for k, layer in enumerate(table.layers):
            if layer.type == "time":
                value = np.where(times[k] <= end, times[k], np.inf)
            elif k in dated:
                value = np.bincount(dated[k].by(end).owner, minlength=n).astype(float)
            elif layer.type == "count":
                value = rng.poisson(_rate(layer, predictors[k], rng) * end).astype(float)
            elif layer.type == "continuous":
                value = predictors[k] + layer.sd * rng.standard_normal(n)
            else:
                below = [1 - layer.probability] if layer.type == "binary" else np.cumsum(layer.probabilities)[:-1]
                value = np.searchsorted(logit(below), predictors[k] + rng.logistic(size=n)).astype(float)
            values.append(np.where(stop <= table.horizon, np.nan, value) if layer.type in _MEASURED else value)
        return _Subjects(treated, risk, stop, values, dated)

    def _observe(
        self, people: _Subjects, follow_up: list[float] | None, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A table with a row per subject, and an event list."""
        table = self._table
        n = len(people.treated)
        end = np.minimum(people.stop, table.horizon)
        leaves = np.where(rng.random(n) < table.dropout, rng.uniform(0, table.horizon, n), np.inf)
        in_study = np.minimum(end, rng.uniform(follow_up[0], follow_up[1], n)) if follow_up else end
        followed = np.minimum(in_study, np.minimum(leaves, self._leaving_after_an_event(people, rng)))
        ids = np.arange(1, n + 1)
        columns: dict[str, Any] = {"id": ids, "arm": np.where(people.treated, "treatment", "control")}
        columns["risk"] = people.risk
        events = [pd.DataFrame({"id": ids, "time": followed, "event": "end"})]
        log_odds = table.missing_by_risk * people.risk + table.missing_by_arm * people.treated
        for k, (layer, value) in enumerate(zip(table.layers, people.values, strict=True)):
            eligible = followed == table.horizon if layer.type in _MEASURED else np.ones(n, dtype=bool)
            seen = eligible & ~go_missing(log_odds, eligible, layer.missing, rng)
            if layer.type == "time":
                until = in_study if table.traced and layer.terminal else followed
                columns[f"time_{k}"] = np.where(seen, np.minimum(value, until), np.nan)
                value = (value <= until).astype(float)
            elif layer.type == "count":
                owner = np.repeat(np.arange(n), value.astype(int))
                owner, when = (people.dated.get(k) or Events(owner, rng.uniform(0, end[owner]))).by(followed)
                events.append(pd.DataFrame({"id": ids[owner], "time": when, "event": f"event_{k}"}))
                columns[f"time_{k}"] = followed
                value = np.bincount(owner, minlength=n).astype(float)
            columns[f"value_{k}"] = np.where(seen, value, np.nan)
        return pd.DataFrame(columns), pd.concat(events, ignore_index=True)

    def _leaving_after_an_event(self, people: _Subjects, rng: np.random.Generator) -> Floats:
        share = self._table.dropout_after_event
        n = len(people.treated)
        if not share:
            return np.full(n, np.inf)
        pairs = zip(self._table.layers, people.values, strict=True)
        firsts = [value for layer, value in pairs if layer.type == "time" and not layer.terminal]
        first = np.min(firsts + [events.first(n) for events in people.dated.values()], axis=0)
        chance = np.where(people.treated, share.treatment, share.control) if isinstance(share, ByArmTable) else share
        return np.where(rng.random(n) < chance, first + rng.exponential(self._table.dropout_delay or 0, n), np.inf)

    def _oracle(self, people: _Subjects) -> float:
        rules = []
        for k, layer in enumerate(self._table.layers):
            margin = 0.0 if layer.type in ("count", "ordinal") and layer.margin <= 1 else layer.margin
            horizon = self._table.horizon if layer.type == "time" else np.inf
            rules.append(Rule(layer.name, k, margin, layer.better in ("higher", "later"), horizon))
        return complete_win_ratio(people.treated, people.values, rules)


def _entries(treated: Bools, accrual: float, rng: np.random.Generator) -> Floats:
    """A Poisson process, in which the arms take turns as in small blocks."""
    place = np.where(treated, np.cumsum(treated), np.cumsum(~treated)) - rng.random(len(treated))
    turn = np.argsort(np.argsort(place / np.where(treated, treated.sum(), (~treated).sum())))
    return np.cumsum(rng.exponential(1 / accrual, len(treated)))[turn]


def _rate(layer: DesignLayer, predictor: Floats, rng: np.random.Generator) -> Floats:
    frailty = rng.gamma(1 / layer.frailty, layer.frailty, len(predictor)) if layer.frailty else 1.0
    return layer.rate * np.exp(predictor) * frailty


def _declare(layer: DesignLayer, k: int) -> Layer:
    common: dict[str, Any] = {"better": layer.better, "margin": layer.margin}
    if layer.type == "time":
        return TimeToEvent(layer.name, time=f"time_{k}", status=f"value_{k}", terminal=layer.terminal, **common)
    if layer.type == "count":
        # An event list cannot say that one layer is missing; a column of totals can.
        if layer.missing:
            return Count(layer.name, column=f"value_{k}", exposure=f"time_{k}", **common)
        return Count(layer.name, event=f"event_{k}", **common)
    if layer.type == "ordinal":
        return Ordinal(layer.name, column=f"value_{k}", levels=range(len(layer.probabilities)), **common)
    return (Binary if layer.type == "binary" else Continuous)(layer.name, column=f"value_{k}", **common)
