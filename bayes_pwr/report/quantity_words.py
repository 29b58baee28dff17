"""A quantity's name and value, as tables and plots show them."""

from bayes_pwr.records import Record
from bayes_pwr.results.success_rule import SuccessRule
from bayes_pwr.results.wording import with_interval

_LABELS = {
    "decided_share": "Share of decided pairs",
    "benefit_share": "Share of the net benefit",
    "sampling": "Sampling of subjects",
}


def label(name: str) -> str:
    """A quantity's name as a reader sees it."""
    return _LABELS.get(name, name.replace("_", " ").capitalize())


def cell(quantities: Record, name: str) -> str:
    """One of a record's quantities with its interval, to the places that suit it."""
    places = 2 if name.endswith(("ratio", "odds", "benefit_share")) else 3
    return with_interval(getattr(quantities, name), places)


def probability_label(rule: SuccessRule) -> str:
    """The heading of the probability of a rule's main condition, beside a win ratio."""
    return f"P(> {rule.above:g})" if rule.is_on_the_win_ratio else f"P({rule.event})"
