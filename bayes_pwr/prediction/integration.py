"""The mean tally of a cohort whose unseen outcomes have independent curves, and where they have not."""

from collections.abc import Iterator

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EventTime, FirstEvent, Measurement
from bayes_pwr.errors import UnsupportedError
from bayes_pwr.pairs import blocks, tiles
from bayes_pwr.pairs.curves import Baseline, ByArm, CountCurves, HazardCurves, Law, UniformEvents, UniformOnClock
from bayes_pwr.pairs.statistics import Tally

# What a limiting curve leaves of a probability that is really zero.
_ROUNDING = 1e-9


def integrate(cohort: Cohort, laws: list[Law], weights: Floats) -> Tally:
    """The expected wins and losses, where each endpoint's outcomes follow its law."""
    subject = np.arange(len(cohort))
    share = np.ones(len(cohort))
    for e, status in enumerate(cohort.status):
        if (count := cohort.follows(e)) is not None and len(status.coarsened):
            laws, subject, share = _spread_over_counts(cohort, e, count, laws, subject, share)
    propagate = blocks.propagate if blocks.factorises(cohort.layers, laws) else tiles.propagate
    treated = cohort.treated[subject]
    stratum = cohort.stratum[subject]
    win, loss = propagate(laws, cohort.layers, treated, weights[subject] * share, stratum, cohort.n_strata)
    least = _ROUNDING if cohort.modelled else 0.0
    return cohort.tally(np.where(win < least, 0.0, win), np.where(loss < least, 0.0, loss))


def _spread_over_counts(
    cohort: Cohort, first: int, count: int, laws: list[Law], subject: Ints, share: Floats
) -> tuple[list[Law], Ints, Floats]:
    """Split each subject with no event yet into a part-subject for each final count.

    Given the count, the time of the first event has a curve of its own. Each row is a `share` of a `subject`.
    """
    counts = laws[count]
    no_event_yet = np.isnan(laws[first].known)
    assert isinstance(counts.curves, CountCurves) and counts.curve_of is not None
    levels, mass = counts.curves.atoms()
    clock = counts.curves.clock
    mass = mass[counts.curve_of[no_event_yet]]
    part, level = np.nonzero(mass)
    rows = np.r_[np.flatnonzero(~no_event_yet), np.flatnonzero(no_event_yet)[part]]
    laws = [law.select(rows) for law in laws]
    subject = subject[rows]
    share = share[rows]

    new = np.arange(len(rows) - len(part), len(rows))
    counts = laws[count]
    assert counts.curve_of is not None
    share[new] *= mass[part, level]
    counts.known[new] = levels[level]
    counts.curve_of[new] = -1

    with_events = new[level > 0]
    curve_of = np.full(len(rows), -1)
    curve_of[with_events] = np.arange(len(with_events))
    laws[first].known[new[level == 0]] = np.inf
    start = cohort.status[first].seen_until[subject[with_events]]
    end = cohort.end[subject[with_events]]
    baseline: Baseline = UniformEvents(cohort.horizon)
    if clock is not None:
        treatment, control = (UniformOnClock(cohort.horizon, arm) for arm in clock.arms)
        baseline = ByArm(treatment, control, cohort.treated[subject[with_events]])
    curves = HazardCurves(start, end, np.log(counts.known[None, with_events]), baseline)
    laws[first] = Law(laws[first].known, curve_of, curves)
    return laws, subject, share


def require_horizon(cohort: Cohort, method: str) -> None:
    """Refuse times or counts without a horizon, up to which their models would predict."""
    if np.isinf(cohort.horizon) and not all(isinstance(endpoint, Measurement) for endpoint in cohort.endpoint_data):
        raise UnsupportedError(f"The {method} method needs a `horizon`. Set one, or use the classical method.")


def rule_without_curves(cohort: Cohort) -> str | None:
    """A layer whose rule needs its outcomes drawn, if there is one."""
    endpoints = [rule.endpoint for rule in cohort.layers]
    for rule in cohort.layers:
        keys = cohort.special_keys(rule)
        # Ties are passed on between layers of one outcome only if each decides what the one before did.
        if keys and (len(cohort.status[rule.endpoint].coarsened) or endpoints.count(rule.endpoint) > 1):
            return f"layer '{rule.name}' has `{keys[0]}`"
    return None


def obstacle(cohort: Cohort) -> str | None:
    """Such a rule, or what makes two of a subject's unseen outcomes depend on each other."""
    if cause := rule_without_curves(cohort):
        return cause
    for terminal, other in _exposed_to_terminal(cohort):
        endpoint = cohort.endpoint_data[other]
        ending = cohort.endpoint_data[terminal].name
        the_paper_defines_it = terminal < other and isinstance(endpoint, EventTime) and endpoint.partner is None
        if not the_paper_defines_it:
            how = "has a margin" if terminal < other else "ranks below it"
            return f"layer '{endpoint.name}' depends on an unobserved terminal event '{ending}' that {how}"
    for e, (endpoint, status) in enumerate(zip(cohort.endpoint_data, cohort.status, strict=True)):
        if isinstance(endpoint, FirstEvent) and len(status.coarsened):
            shared = (
                f"layers '{endpoint.name}' and '{cohort.endpoint_data[endpoint.partner].name}' share one event history"
            )
            if cohort.follows(e) is None:
                return f"{shared}, with the time ranked first"
            if any(rule.has_margin for rule in cohort.layers):
                return f"{shared}, in a hierarchy with margins"
            if np.isfinite(cohort.stop[status.coarsened]).any():
                return f"{shared}, which was lost before an observed terminal event"
    return None


def caveats(cohort: Cohort) -> list[str]:
    """Notes on where integrating over curves differs from drawing the outcomes."""
    return [
        f"The margin on '{cohort.endpoint_data[terminal].name}' lets subjects with an unobserved terminal event reach "
        f"'{cohort.endpoint_data[other].name}'. As in the paper, its curves stop at observed terminal events only; "
        "the default posterior also stops them at drawn ones."
        for terminal, other in _exposed_to_terminal(cohort)
    ]


def _exposed_to_terminal(cohort: Cohort) -> Iterator[tuple[int, int]]:
    """Endpoints whose unseen outcomes can be compared in a subject with an unseen terminal event."""
    for terminal in cohort.terminal:
        for other, status in enumerate(cohort.status):
            place = next(k for k, layer in enumerate(cohort.layers) if layer.endpoint == other)
            settled = any(layer.endpoint == terminal and not layer.has_margin for layer in cohort.layers[:place])
            if other != terminal and not settled and np.isnan(cohort.status[terminal].known[status.coarsened]).any():
                yield terminal, other
