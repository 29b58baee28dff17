"""The layout of a hierarchical composite endpoint: a row per subject, with their worst outcome alone."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayes_pwr.arrays import Bools
from bayes_pwr.columns.cells import Column, as_code, find_name
from bayes_pwr.columns.status_words import means_no_event
from bayes_pwr.errors import InputError, quoted, require_number, suggestion
from bayes_pwr.trial.endpoints.recorded import Recorded
from bayes_pwr.trial.layouts.events import note_late_events
from bayes_pwr.trial.layouts.wide import Wide, counts_in
from bayes_pwr.trial.specification.endpoint import Horizon
from bayes_pwr.trial.specification.layers import Count, Layer, Measured, TimeToEvent
from bayes_pwr.trial.subjects.subjects import Subjects

PARAMETER = "PARAMCD"
VALUE = "AVAL0"


class Hce(Wide):
    """Reads each subject's worst outcome. They had none of the outcomes above it, and those below it are hidden."""

    def __init__(
        self, subjects: Subjects, layers: Sequence[Layer], parameter: str, value: str, horizon: Horizon
    ) -> None:
        if isinstance(horizon, Mapping):
            raise InputError("The hce layout has each subject's worst outcome by one time. Give it as the horizon.")
        if horizon is not None:
            require_number("horizon", horizon, above=0)
        super().__init__(subjects)
        self.parameter = subjects.column(parameter)
        self.value = subjects.column(value)
        self.parameter.reject(
            self.parameter.empty() & ~self.value.empty(), "is empty", "Every value needs its outcome."
        )
        self.horizon = np.inf if horizon is None else horizon
        own = [layer for layer in layers if _code(layer)]
        if not own:
            raise InputError(f"No layer reads '{self.parameter.name}'. Give each outcome's layer its `paramcd`.")
        self.codes = list(dict.fromkeys(map(_code, own)))
        for layer in own:
            self._require_readable(layer)
        self.parameter.matches(self.codes, "paramcd")
        # A subject's place in the hierarchy. An outcome with no layer is the best, and none at all has no place.
        places = {"": np.nan} | {code: k for k, code in enumerate(self.codes)}
        self.place = np.array([places.get(code, len(self.codes)) for code in self.parameter.codes()], dtype=float)
        self._question_outcomes(has_score=isinstance(own[-1], Measured))
        self._question_order()
        self.followed = np.full(len(subjects), self.horizon) if subjects.follow_up is None else subjects.follow_up.end
        if subjects.follow_up is None:
            subjects.notes.append("With no `follow_up`, everybody is taken to have been followed to the horizon.")

    def read(self, layer: TimeToEvent | Count) -> Recorded:
        """A layer's time or count. Subjects with a lesser worst outcome were free of its event."""
        if layer.paramcd is None:
            return super().read(layer)
        place = self.codes.index(_code(layer))
        column = self._own(layer)
        mine = self.place == place
        spared = self.place > place
        column.reject(mine & column.empty(), "is empty", f"The outcome '{layer.paramcd}' needs its value.")
        if isinstance(layer, Count):
            count = counts_in(column, self.subjects)
            column.reject(
                count == 0, f"counts no event of '{layer.paramcd}'", "Give those subjects their worst outcome."
            )
            exposure = np.where(mine | spared, np.minimum(self.followed, self.horizon), np.nan)
            return Recorded(("count", "hce", _code(layer)), np.where(spared, 0, count), exposure=exposure)
        time = self.subjects.times(column)
        column.reject(
            (time > self.horizon) & ~np.isclose(time, self.horizon, rtol=1e-10, atol=0),
            f"has '{layer.paramcd}' after the horizon {self.horizon:g}",
            "A later event hides any lesser one by the horizon, so the horizon must be the data's own. "
            "The values must be the times themselves, such as AVAL0, without an offset for each outcome.",
            show=True,
        )
        note_late_events(layer, time, self.followed, self.subjects)
        return Recorded(("time", "hce", _code(layer)), np.where(spared, self.followed, time), mine)

    def scores(self, layer: Measured) -> Column:
        """The values of the subjects whose outcome this score is."""
        return self._own(layer)

    def applies(self, layer: Layer) -> Bools | None:
        """Those who had no worse outcome than this layer's."""
        return ~(self.place < self.codes.index(_code(layer))) if _code(layer) else None

    def _own(self, layer: Layer) -> Column:
        return self.value.holding(self.value.cells.where(self.place == self.codes.index(_code(layer))))

    def _require_readable(self, layer: Layer) -> None:
        name = f"In the hce layout, layer '{layer.name}'"
        keys = ("time", "status", "event", "column", "times", "exposure", "horizon")
        if given := [key for key in keys if getattr(layer, key, None) is not None]:
            raise InputError(f"{name} takes a `paramcd` and the plan's horizon, and no {quoted(given)}.")
        if isinstance(layer, Measured) and _code(layer) != self.codes[-1]:
            raise InputError(f"{name} must be the last with a `paramcd`: subjects with a lesser outcome have no score.")
        if not isinstance(layer, Measured) and layer.better in ("earlier", "higher"):
            raise InputError(f'{name} cannot have better = "{layer.better}", as its events are a subject\'s worst.')

    def _question_outcomes(self, has_score: bool) -> None:
        column = self.parameter
        present = set(self.parameter.codes()) - {""}
        unlisted = sorted(present - set(self.codes))
        for code in self.codes:
            if code not in present:
                words = f"Column '{column.name}' never has '{code}', which is then nobody's worst outcome"
                self.subjects.warn(
                    "absent_event_code", f"{words}. {suggestion(code, unlisted) if unlisted else ''}".strip()
                )
        remedy = "Give each outcome its layer, from the worst to the best."
        if has_score:
            column.reject(self.place == len(self.codes), "has outcomes that belong to no layer", remedy, show=True)
        elif doubtful := [code for code in unlisted if not means_no_event(code)]:
            words = f"The outcomes {quoted(doubtful)} in '{column.name}' belong to no layer, and count as no event"
            self.subjects.warn("unlisted_outcomes", f"{words}. That is right only if they rank below every layer.")

    def _question_order(self) -> None:
        """The worst outcome was chosen by one order, which the data may number."""
        for name in ("GROUPN", "PARAMN"):
            if find_name(name, self.subjects.names) is not None and (column := self.subjects.column(name)).is_numeric():
                ranks = [column.numbers()[self.place == k] for k in range(len(self.codes))]
                steps = np.diff([own[0] for own in ranks if len(own)])
                if (steps < 0).any() and (name == "GROUPN" or (steps > 0).any()):
                    self.subjects.warn(
                        "records_disagree",
                        f"The layers are in another order than '{column.name}' gives the outcomes. Each subject's "
                        "worst outcome hides their others, so only the order that it was chosen by is right.",
                    )
                return


def _code(layer: Layer) -> str:
    """Its `paramcd`, unless it has none or reads a visits file."""
    paramcd = getattr(layer, "paramcd", None)
    return "" if paramcd is None or getattr(layer, "visits", None) else as_code(paramcd)
