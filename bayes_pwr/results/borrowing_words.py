"""What a posterior borrows, in the sentences that stand beside its answer."""

from collections.abc import Iterator
from math import isinf, isnan

from bayes_pwr.cohort.external_source import place_of
from bayes_pwr.results.account import Account, SourceUsed
from bayes_pwr.trial.description.sources import Borrowed, SourceFacts

# Below this probability of being alike, a source is said to conflict.
_LITTLE = 0.25


def of_robust_sources(borrowed: Borrowed, account: Account) -> Iterator[str]:
    """A sentence for each `robust` source, on how far it agrees with the trial and how much of it is borrowed."""
    for facts, used in zip(borrowed.all_sources, account.external, strict=True):
        if facts.robust and facts.discount and not isnan(used.probability_alike):
            yield _of_robust_source(facts, used)


def _of_robust_source(facts: SourceFacts, used: SourceUsed) -> str:
    subject = place_of(facts.name).replace("External", "The external", 1)
    amount = f"the {facts.subjects:,} of them count as {used.worth:,.0f}, of a possible {facts.worth:,.0f}"
    alike = f"{used.probability_alike:.0%}"
    if alike in ("0%", "100%"):
        alike = "below 1%" if alike == "0%" else "above 99%"
    if used.probability_alike < _LITTLE and used.probability_alike < 1 - (facts.robust or 0):
        return (
            f"{subject} conflict with the randomised ones, so little is borrowed: the probability that they are alike "
            f"is {alike}, and {amount}."
        )
    return f"{subject} are like the randomised ones with probability {alike}, so {amount}."


def of_type_i_error(account: Account) -> Iterator[str]:
    """A sentence on the type I error under the priors on win ratios, if there are any."""
    if isnan(account.type_i_error):
        return
    error = f"about {account.type_i_error:.1%}" if account.type_i_error >= 0.001 else "below 0.1%"
    truth = "no effect" if account.above == 1 else f"a true win ratio of {account.above:g}"
    yield f"With {truth}, a trial this precise would succeed under this prior {error} of the time: its type I error."


def of_unmeasured_difference(account: Account) -> Iterator[str]:
    """A sentence on how strong an unmeasured difference would undo a single arm's verdict."""
    if "undoing_bias" not in account.model_fields_set:
        return
    if isnan(account.undoing_bias):
        yield "It does not succeed even if the external controls differ in nothing else."
    elif not isinf(account.undoing_bias):
        yield (
            "Its success is undone if the trial's subjects, untreated, would have beaten these controls by a win ratio "
            f"of about {account.undoing_bias:.2f}."
        )
