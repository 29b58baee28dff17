"""A planned trial, described by hazards, effects, dropout and missingness."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import logit

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.errors import InputError, quoted, require_whole
from bayes_pwr.pairs.rule import Rule
from bayes_pwr.running import stream
from bayes_pwr.schema import Table, parse
from bayes_pwr.simulation.generator import complete_win_ratio, go_missing
from bayes_pwr.trial.layers import Binary, Continuous, Count, Layer, Ordinal, TimeToEvent
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working.prior import Prior, PriorTable

_Positive = Annotated[float, Field(gt=0)]
_Share = Annotated[float, Field(ge=0, lt=1)]
# Per type: its required keys, its effect, and its other keys.
_KEYS = {
    "time": ({"hazard"}, "hazard_ratio", {"shape", "terminal"}),
    "count": ({"rate", "better"}, "rate_ratio", {"frailty"}),
    "continuous": ({"sd", "better"}, "mean_difference", set()),
    "binary": ({"probability", "better"}, "odds_ratio", set()),
    "ordinal": ({"probabilities", "better"}, "odds_ratio", set()),
}
_MEASURED = ("binary", "ordinal", "continuous")
_COMMON_KEYS = {"name", "type", "better", "margin", "missing", "risk"}


class _Layer(Table):
    name: str
    type: Literal["time", "count", "continuous", "binary", "ordinal"]
    better: str = "later"
    margin: float = 0.0
    missing: _Share = 0.0
    risk: float = 0.0
    hazard: _Positive = 1.0
    shape: _Positive = 1.0
    terminal: bool = False
    rate: _Positive = 1.0
    frailty: Annotated[float, Field(ge=0)] = 0.5
    sd: _Positive = 1.0
    probability: Annotated[float, Field(gt=0, lt=1)] = 0.5
    probabilities: Annotated[list[_Positive], Field(min_length=2)] = [0.5, 0.5]
    hazard_ratio: _Positive | PriorTable = 1.0
    rate_ratio: _Positive | PriorTable = 1.0
    odds_ratio: _Positive | PriorTable = 1.0
    mean_difference: float | PriorTable = 0.0


class DesignTable(Table):
    horizon: _Positive
    layers: Annotated[list[_Layer], Field(min_length=1)]
    n: int = 300
    allocation: Annotated[float, Field(gt=0, lt=1)] = 0.5
    dropout: _Share = 0.0
    missing_by_risk: float = 0.0
    missing_by_arm: float = 0.0


class _Subjects(NamedTuple):
    treated: Bools
    risk: Floats
    stop: Floats
    values: list[Floats]  # at the horizon; infinity if event-free, NaN if nonexistent


class Design:
    """A trial to simulate. `layers` are mappings with the keys of a design file's `[[layers]]`.

    Subjects have one standard normal covariate, `risk`. A share `dropout` leave at a uniform time before the
    horizon. The log odds of a layer being missing rise by `missing_by_risk` per unit of risk and by
    `missing_by_arm` under treatment.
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
    ) -> None:
        tables = [{k: vars(v) if isinstance(v, Prior) else v for k, v in layer.items()} for layer in layers]
        require_whole("n", n, 20, limits.SUBJECTS)
        self._given: dict[str, Any] = {
            "horizon": horizon, "layers": tables, "n": int(n), "allocation": allocation, "dropout": dropout,
            "missing_by_risk": missing_by_risk, "missing_by_arm": missing_by_arm,
        }  # fmt: skip
        self._table = parse(DesignTable, self._given, "Design")
        self.effects = np.array([_effect(layer) for layer in self._table.layers])
        self._declared = [_declare(layer, k) for k, layer in enumerate(self._table.layers)]

    def replace(self, **changes: Any) -> "Design":
        return Design(**self._given | changes)

    def simulate(self, seed: int = 1) -> Trial:
        """One trial, with each effect at its median."""
        return self.generate(stream(seed))[0]

    def population_win_ratio(self) -> float:
        """From a million simulated subjects, with each effect at its median."""
        # In batches, as margins cost the square of a batch's size.
        margins = any(layer.margin for layer in self._table.layers[:-1])
        batches, size = (50, 20_000) if margins else (1, 1_000_000)
        ratios = [self._oracle(self._subjects(size, self.effects[:, 0], stream(0, b))) for b in range(batches)]
        return float(np.exp(np.mean(np.log(ratios))))

    def __repr__(self) -> str:
        return f"<Design: {' > '.join(layer.name for layer in self._table.layers)}; horizon {self._table.horizon:g}>"

    def describe(self) -> dict[str, Any]:
        return self._table.model_dump() | {"layers": repr(self._table.layers)}

    def generate(self, rng: np.random.Generator, effects: Floats | None = None) -> tuple[Trial, float]:
        """`effects` are on each model's linear scale."""
        people = self._subjects(self._table.n, self.effects[:, 0] if effects is None else effects, rng)
        subjects, events = self._observe(people, rng)
        trial = Trial(
            events, layout="events", id="id", time="time", status="event", subjects=subjects, arm="arm",
            treatment="treatment", control="control", horizon=self._table.horizon, covariates=["risk"],
            layers=self._declared,
        )  # fmt: skip
        return trial, self._oracle(people)

    def _subjects(self, n: int, effects: Floats, rng: np.random.Generator) -> _Subjects:
        table = self._table
        treated, risk = np.arange(n) < np.clip(round(n * table.allocation), 1, n - 1), rng.standard_normal(n)
        predictors = [effect * treated + layer.risk * risk for layer, effect in zip(table.layers, effects, strict=True)]
        times = {
            k: (rng.standard_exponential(n) / (layer.hazard * np.exp(predictors[k]))) ** (1 / layer.shape)
            for k, layer in enumerate(table.layers)
            if layer.type == "time"
        }
        stop = np.min([np.full(n, np.inf), *(times[k] for k in times if table.layers[k].terminal)], axis=0)
        end = np.minimum(stop, table.horizon)
        values = []
        for k, layer in enumerate(table.layers):
            if layer.type == "time":
                value = np.where(times[k] <= end, times[k], np.inf)
            elif layer.type == "count":
                frailty = rng.gamma(1 / layer.frailty, layer.frailty, n) if layer.frailty else 1.0
                value = rng.poisson(layer.rate * np.exp(predictors[k]) * frailty * end).astype(float)
            elif layer.type == "continuous":
                value = predictors[k] + layer.sd * rng.standard_normal(n)
            else:
                below = [1 - layer.probability] if layer.type == "binary" else np.cumsum(layer.probabilities)[:-1]
                value = np.searchsorted(logit(below), predictors[k] + rng.logistic(size=n)).astype(float)
            values.append(np.where(stop <= table.horizon, np.nan, value) if layer.type in _MEASURED else value)
        return _Subjects(treated, risk, stop, values)

    def _observe(self, people: _Subjects, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A table with a row per subject, and an event list."""
        table, n = self._table, len(people.treated)
        end = np.minimum(people.stop, table.horizon)
        followed = np.minimum(end, np.where(rng.random(n) < table.dropout, rng.uniform(0, table.horizon, n), np.inf))
        ids = np.arange(1, n + 1)
        columns: dict[str, Any] = {"id": ids, "arm": np.where(people.treated, "treatment", "control")}
        columns["risk"] = people.risk
        events = [pd.DataFrame({"id": ids, "time": followed, "event": "end"})]
        log_odds = table.missing_by_risk * people.risk + table.missing_by_arm * people.treated
        for k, (layer, value) in enumerate(zip(table.layers, people.values, strict=True)):
            eligible = followed == table.horizon if layer.type in _MEASURED else np.ones(n, dtype=bool)
            seen = eligible & ~go_missing(log_odds, eligible, layer.missing, rng)
            if layer.type == "time":
                columns[f"time_{k}"] = np.where(seen, np.minimum(value, followed), np.nan)
                value = (value <= followed).astype(float)
            elif layer.type == "count":
                owner = np.repeat(np.arange(n), value.astype(int))
                when = rng.uniform(0, end[owner])
                owner, when = owner[when <= followed[owner]], when[when <= followed[owner]]
                events.append(pd.DataFrame({"id": ids[owner], "time": when, "event": f"event_{k}"}))
                columns[f"time_{k}"], value = followed, np.bincount(owner, minlength=n).astype(float)
            columns[f"value_{k}"] = np.where(seen, value, np.nan)
        return pd.DataFrame(columns), pd.concat(events, ignore_index=True)

    def _oracle(self, people: _Subjects) -> float:
        rules = []
        for k, layer in enumerate(self._table.layers):
            margin = 0.0 if layer.type in ("count", "ordinal") and layer.margin <= 1 else layer.margin
            horizon = self._table.horizon if layer.type == "time" else np.inf
            rules.append(Rule(layer.name, k, margin, layer.better in ("higher", "later"), horizon))
        return complete_win_ratio(people.treated, people.values, rules)


def _effect(layer: _Layer) -> tuple[float, float]:
    """Check the layer's keys, and give its effect's mean and SD on the linear scale."""
    required, effect, optional = _KEYS[layer.type]
    if absent := sorted(required - layer.model_fields_set):
        raise InputError(f"Design layer '{layer.name}' needs {quoted(absent)}.")
    if foreign := sorted(layer.model_fields_set - _COMMON_KEYS - required - optional - {effect}):
        raise InputError(f"Design layer '{layer.name}' is a {layer.type} layer and takes no {quoted(foreign)}.")
    if abs(sum(layer.probabilities) - 1) > 1e-6:
        raise InputError(f"The probabilities of design layer '{layer.name}' must sum to 1.")
    value, on_log = getattr(layer, effect), effect.endswith("ratio")
    if isinstance(value, PriorTable):
        return value.prior().normal(on_log)
    return (np.log(value) if on_log else value), 0.0


def _declare(layer: _Layer, k: int) -> Layer:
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
