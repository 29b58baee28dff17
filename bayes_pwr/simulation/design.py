"""A planned trial, described by hazards, effects, dropout and missingness."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.errors import require_choice, require_whole
from bayes_pwr.pairs.statistics import Tally, by_layer, log, overall
from bayes_pwr.running import stream
from bayes_pwr.schema import parse
from bayes_pwr.simulation.design_outcomes import draw_subjects, oracle_tally
from bayes_pwr.simulation.design_records import draw_entries, observe, trial_layer
from bayes_pwr.simulation.design_schema import DesignExternal, DesignTable, effect_of, unit_harm
from bayes_pwr.simulation.generator import win_ratio_of
from bayes_pwr.trial.specification.external import External
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working_models.prior import Prior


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
        The number `n` of external controls and their `discount`; and any `robust` and `layers`, as for `External`.
        With `balance` true they are balanced in `risk`.
    time_unit : str, optional
        The unit of its times, such as "months". It is used in wording alone.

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
        external: Mapping[str, Any] | None = None,
        time_unit: str | None = None,
    ) -> None:
        layer_tables = [_with_priors_as_tables(layer) for layer in layers]
        require_whole("n", n, limits.SMALLEST_SIMULATED_TRIAL, limits.SUBJECTS)
        self._given: dict[str, Any] = {
            "horizon": horizon,
            "layers": layer_tables,
            "n": int(n),
            "allocation": allocation,
            "dropout": dropout,
            "missing_by_risk": missing_by_risk,
            "missing_by_arm": missing_by_arm,
            "follow_up": list(follow_up) if isinstance(follow_up, tuple) else follow_up,
            "dropout_after_event": dropout_after_event,
            "dropout_delay": dropout_delay,
            "traced": traced or None,  # `describe` leaves out None, but would list False
            "accrual": accrual,
            "min_follow_up": min_follow_up,
            "external": external,
            "time_unit": time_unit,
        }
        self._table = parse(DesignTable, self._given, "Design")
        effects = [effect_of(layer) for layer in self._table.layers]
        self._table.check()
        late_effects = [effect_of(layer, late=True) for layer in self._table.layers if layer.change_at]
        self.effects = np.array(effects + late_effects)  # (effects, 2): the mean and SD of each, on its linear scale
        with_an_effect = [*self._table.layers, *(layer for layer in self._table.layers if layer.change_at)]
        self.unit_harms = np.array([unit_harm(layer) for layer in with_an_effect])
        self.layer_names = [layer.name for layer in self._table.layers]
        self._trial_layers = [trial_layer(layer, k) for k, layer in enumerate(self._table.layers)]
        self.n = int(n)
        self.allocation = allocation
        self.accrual = accrual
        self.min_follow_up = min_follow_up
        self.borrows = external is not None
        self.risk_matters = any(layer.risk for layer in self._table.layers)

    def replace(self, **changes: Any) -> "Design":
        """The same design with some arguments changed."""
        return Design(**self._given | changes)

    def with_external(self, **changes: Any) -> "Design":
        """The same design with some settings of its external controls changed."""
        return self.replace(external={**self._given["external"], **changes})

    def simulate(self, seed: int = 1) -> Trial:
        """One trial, with each effect at its median."""
        return self.generate(stream(seed))[0]

    def population_win_ratio(self, multiple: float = 1.0, layer: str | None = None) -> float:
        """From a million simulated subjects, with each effect at its median, or at a multiple of that on its log.

        It is that of the whole hierarchy, or of the `layer` that is named.
        """
        if layer is not None:
            require_choice("layer", layer, self.layer_names)
        population = self._at_median_effects if multiple == 1 else self.population(multiple * self.effects[:, 0])
        if layer is None:
            return win_ratio_of(population)
        of_layer = population.summarised(by_layer)["win_ratio"][:, self.layer_names.index(layer)]
        return float(np.exp(log(of_layer).mean()))

    def implied(self) -> pd.DataFrame:
        """What the design's hazards and effects come to, with a row for each layer and then one for all of them.

        The shares of pairs that `win`, lose and still `tie`, the `net_benefit` and the `win_ratio` are from a million
        simulated subjects, with each effect at its median and nothing censored or missing.
        """
        population = self._at_median_effects.mean()
        of_layers = population.summarised(by_layer)
        of_layers["tie"] = 1 - np.cumsum(of_layers["win"] + of_layers["loss"]).clip(max=1)
        of_all = population.summarised(overall)
        columns = ("win", "loss", "tie", "net_benefit", "win_ratio")
        table = {name: np.r_[of_layers[name], of_all[name]] for name in columns}
        return pd.DataFrame(table, index=pd.Index([*self.layer_names, "all layers"], name="layer"))

    @cached_property
    def _at_median_effects(self) -> Tally:
        return self.population(self.effects[:, 0])

    def population(self, effects: Floats) -> Tally:
        """The tally of a million simulated subjects under these effects, with a draw for each batch of them."""
        batches = 1
        batch_size = 1_000_000
        if any(one.margin for one in self._table.layers[:-1]):
            # Margins cost the square of a batch's size.
            batches = 50
            batch_size = 20_000

        tallies = []
        for batch in range(batches):
            subjects = draw_subjects(self._table, self._arms(batch_size), effects, stream(0, batch))
            tallies.append(oracle_tally(self._table, subjects))
        return Tally.concatenate(tallies)

    def __repr__(self) -> str:
        hierarchy = " > ".join(self.layer_names)
        return f"<Design: {hierarchy}; horizon {self._table.horizon:g}>"

    def describe(self) -> dict[str, Any]:
        """The settings that name it in a study's table and checkpoint."""
        layers = repr(self._table.layers)
        rate_changes = [layer.rate_changes for layer in self._table.layers]
        if any(rate_changes):
            layers += repr(rate_changes)
        settings = self._table.model_dump(exclude_none=True, exclude={"time_unit"})
        settings["layers"] = layers
        return {key: str(value) if isinstance(value, list | dict) else value for key, value in settings.items()}

    def generate(
        self, rng: np.random.Generator, effects: Floats | None = None, drift: float = 0.0, case_mix: float = 0.0
    ) -> tuple[Trial, float]:
        """One trial as it was seen, and its win ratio had nothing been censored or missing.

        `effects` are on each model's linear scale. By default each is at its median.
        """
        if effects is None:
            effects = self.effects[:, 0]
        subjects = draw_subjects(self._table, self._arms(self.n), effects, rng)
        records = observe(self._table, subjects, self._table.follow_up, rng)

        optional: dict[str, Any] = {}
        if self.accrual is not None:
            records.subjects["entry"] = draw_entries(subjects.treated, self.accrual, rng)
            optional["entry"] = "entry"
            if self.min_follow_up is not None:
                optional["cutoff"] = records.subjects["entry"].max() + self.min_follow_up
        if self._table.external is not None:
            optional["external"] = self._external_controls(self._table.external, drift, case_mix, rng)

        trial = Trial(
            records.events,
            layout="events",
            id="id",
            time="time",
            status="event",
            subjects=records.subjects,
            arm="arm",
            treatment="treatment",
            control="control",
            horizon=self._table.horizon,
            time_unit=self._table.time_unit,
            covariates=["risk"],
            layers=self._trial_layers,
            **optional,
        )
        return trial, win_ratio_of(oracle_tally(self._table, subjects))

    def _arms(self, n: int) -> Bools:
        """Whether each of n subjects is treated. The treated come first, and neither arm is empty."""
        n_treated = np.clip(round(n * self._table.allocation), 1, n - 1)
        return np.arange(n) < n_treated

    def _external_controls(
        self, external: DesignExternal, drift: float, case_mix: float, rng: np.random.Generator
    ) -> External:
        """Controls who fare worse by `drift` times the treatment's effects, and whose mean risk is `case_mix`."""
        # Effects act on the treated alone, so these subjects are drawn as treated and then recorded as controls.
        everyone = np.ones(external.n, dtype=bool)
        drifted = draw_subjects(self._table, everyone, -drift * self.effects[:, 0], rng, case_mix)
        controls = drifted._replace(treated=~everyone)
        records = observe(self._table, controls, follow_up_range=None, rng=rng)
        return External(
            records.events,
            discount=external.discount,
            balance=["risk"] if external.balance else [],
            robust=external.robust,
            layers=external.layers,
            subjects=records.subjects,
        )


def _with_priors_as_tables(layer: Mapping[str, Any]) -> dict[str, Any]:
    """A layer's keys, with each `Prior` written as a design file would have it."""
    return {key: vars(value) if isinstance(value, Prior) else value for key, value in layer.items()}
