"""Whether the same subjects inform a posterior by two routes."""

from collections.abc import Iterator, Mapping, Sequence

from bayes_pwr.cohort.fingerprints import overlap
from bayes_pwr.errors import Caution
from bayes_pwr.results.posterior_estimate import Borrowing, EarlierTrial
from bayes_pwr.trial.description.overview import TrialFacts

_CODE = "prior_counted_twice"


def same_trial(one: EarlierTrial, other: EarlierTrial | TrialFacts) -> bool:
    """As far as their saved results show."""
    if one.data_hash is not None and one.data_hash == other.data_hash:
        return True
    return all(overlap(_of(one.fingerprints, arm), _of(other.fingerprints, arm)) for arm in ("treatment", "control"))


def warnings_of(prior: Borrowing, trial: TrialFacts) -> Iterator[Caution]:
    """Of a prior that may hold the trial's own subjects, or its external controls."""
    earlier = prior.synthesis.trials if prior.synthesis else ()
    for one in earlier:
        if same_trial(one, trial):
            yield Caution(_CODE, f"The earlier '{one.name}' has this trial's own data. Remove it.")
        elif overlap(_of(one.fingerprints, "control")[1:], _of(trial.fingerprints, "control")):
            yield Caution(_CODE, f"The earlier '{one.name}' has this trial's own controls. Remove it.")
    if not (trial.external and trial.external.discount):
        return

    external = _of(trial.fingerprints, "external")
    shared = [one for one in earlier if any(overlap(arm, external) for arm in one.fingerprints.values())]
    for one in shared:
        words = f"The external controls are subjects of the earlier '{one.name}', and so count twice."
        yield Caution(_CODE, f"{words} Use them as the prior or as controls, not as both.")
    # A prior that is centred on no effect comes from no trial.
    if not shared and any(component.median != 1 for component in prior.components):
        words = "There are both a prior on the win ratio and external controls."
        yield Caution(_CODE, f"{words} If any of those controls were in a trial behind the prior, they count twice.")


def _of(fingerprints: Mapping[str, Sequence[str]], group: str) -> Sequence[str]:
    return fingerprints.get(group, ())
