"""The terms of a user's PyMC model that are its likelihood, subject by subject, as weights and `history` need them.

The model does not say which of its terms are whose. So it is built twice more: with other data, which shows the terms
that are likelihood and not prior; and with the subjects reversed, which confirms that those go subject by subject.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.errors import InputError
from bayes_pwr.working_models.layer_data import LayerData

# At its initial point a coefficient is often 0, where it would hide its column.
_OFFSET = 0.1

Build = Callable[[LayerData], Any]
Point = dict[str, Floats]  # of a model's variables, as its sampler moves them


@dataclass(frozen=True)
class LikelihoodTerms:
    """By its place among a model's terms, each one that is likelihood, and the subjects whom it has entries for."""

    subjects_by_place: dict[int, Bools]

    @classmethod
    def of(cls, build: Build, data: LayerData, name: str) -> "LikelihoodTerms":
        """Those of the model that `build` makes of the data. One that does not go subject by subject is refused."""
        model = build(data)
        point = {variable: value + _OFFSET for variable, value in model.initial_point(random_seed=0).items()}
        other_data = altered(data)
        (values,) = evaluated(model, [point])
        (when_reversed,) = evaluated(build(data.take(np.arange(len(data))[::-1])), [point])
        (when_altered,) = evaluated(build(other_data), [point])
        if not len(values) == len(when_reversed) == len(when_altered):
            raise _not_by_subject(name)

        subjects_by_place = {}
        for place, value in enumerate(values):
            if is_a_prior(value, when_altered[place]):
                continue
            fitting = [
                members
                for members, altered_members in zip(_whose(data), _whose(other_data), strict=True)
                if value.shape == (members.sum(),) and when_altered[place].shape == (altered_members.sum(),)
            ]
            if not fitting or not np.allclose(value, when_reversed[place][::-1]):
                raise _not_by_subject(name)
            subjects_by_place[place] = fitting[0]
        if not subjects_by_place:
            raise _not_by_subject(name)
        return cls(subjects_by_place)

    def raise_to(self, pm: Any, model: Any, powers: Floats) -> None:
        """Add a term to the model that gives each subject's likelihood their power."""
        terms = _terms(model)
        additions = [((powers[members] - 1) * terms[place]).sum() for place, members in self.subjects_by_place.items()]
        with model:
            pm.Potential("powers_of_external_controls", sum(additions))

    def by_subject(self, pm: Any, model: Any) -> Any:
        """Each subject's log-likelihood in the model, as a PyMC vector."""
        terms = _terms(model)
        total = 0.0
        for place, members in self.subjects_by_place.items():
            if members.all():
                total += terms[place]
            elif members.any():
                total += pm.math.zeros(len(members))[np.flatnonzero(members)].inc(terms[place])
        return total


def altered(data: LayerData) -> LayerData:
    """As many subjects, with other columns and outcomes. A time has one event more or fewer."""
    data = replace(data, x=0.9 * data.x, time=0.9 * data.time, exposure=0.9 * data.exposure)
    event = data.event.copy()
    event[:1] = 1 - event[:1]
    return replace(data, event=event, count=np.roll(data.count, 1), value=np.roll(data.value, 1))


def is_a_prior(value: Floats, when_altered: Floats) -> bool:
    """Whether a term is the same with other data."""
    return value.shape == when_altered.shape and np.allclose(value, when_altered, rtol=1e-12, atol=0)


def evaluated(model: Any, points: list[Point]) -> list[list[Floats]]:
    """At each point, the value of each of a model's terms."""
    terms = _terms(model)
    if not terms:
        return [[] for _ in points]
    function = model.compile_fn(terms, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE")
    return [[np.asarray(value) for value in function(point)] for point in points]


def _whose(data: LayerData) -> list[Bools]:
    """Whom a term may be of: everybody; or for a time, those with an event, or the censored."""
    everybody = np.ones(len(data), dtype=bool)
    return [everybody, data.event == 1, data.event == 0] if len(data.event) else [everybody]


def _terms(model: Any) -> list[Any]:
    """The log densities of the observed variables, and the potentials as they were before any summing."""
    terms = list(model.logp(model.observed_RVs, sum=False)) if model.observed_RVs else []
    for potential in model.replace_rvs_by_values(model.potentials):
        terms.extend(_before_summing(potential))
    return terms


def _before_summing(term: Any) -> Iterator[Any]:
    from pytensor.scalar import Add
    from pytensor.tensor.math import Sum

    operation = term.owner and term.owner.op
    adds_numbers = term.ndim == 0 and isinstance(getattr(operation, "scalar_op", None), Add)
    if isinstance(operation, Sum) or adds_numbers:
        for part in term.owner.inputs:
            yield from _before_summing(part)
    else:
        yield term


def _not_by_subject(name: str) -> InputError:
    return InputError(
        f"The custom model '{name}' must weigh each subject's likelihood, for external controls, `history`, missed "
        "visits or events in intervals, but it has no term for each subject. In `build`, give it as an observed "
        "variable or a potential with an entry for each subject in their order, or as the plain sum of one."
    )
