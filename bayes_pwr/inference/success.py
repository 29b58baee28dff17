"""A prespecified rule for declaring success."""

from dataclasses import dataclass

from bayes_pwr.errors import require_number


@dataclass(frozen=True, kw_only=True)
class SuccessRule:
    """Success is P(win ratio > `above`) > `probability`."""

    above: float = 1.0
    probability: float = 0.975

    def __post_init__(self) -> None:
        require_number("The success rule's `above`", self.above, above=0)
        require_number("The success rule's `probability`", self.probability, above=0, below=1)
