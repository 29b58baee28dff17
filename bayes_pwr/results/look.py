"""What an interim look adds to a posterior, and the bounds that it gives a verdict by."""

from dataclasses import dataclass

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.errors import InputError, require_number
from bayes_pwr.records import Number, Record
from bayes_pwr.results.posterior_estimate import PosteriorEstimate

VERDICTS = ("continue", "futility", "expected_success")
CONTINUE, FUTILITY, EXPECTED_SUCCESS = range(3)


@dataclass(frozen=True)
class Bounds:
    """The chances of success at which a look stops the trial."""

    futility: float | None = None
    expected_success: float | None = None

    def __post_init__(self) -> None:
        for name, bound in vars(self).items():
            if bound is not None:
                require_number(f"`{name}`, a predictive probability,", bound, above=0, below=1)
        if self.futility and self.expected_success and self.futility >= self.expected_success:
            raise InputError("`futility` must be below `expected_success`. Typical values are 0.05 and 0.99.")

    def __bool__(self) -> bool:
        return bool(self.futility or self.expected_success)

    def verdicts(self, if_stopped: Floats, at_final_size: Floats) -> Ints:
        """The verdict for each pair of chances. Expected success comes before futility."""
        futility = 0 if self.futility is None else self.futility
        expected_success = np.inf if self.expected_success is None else self.expected_success
        short_of_success = np.where(at_final_size < futility, FUTILITY, CONTINUE)
        return np.where(if_stopped > expected_success, EXPECTED_SUCCESS, short_of_success)


class Prediction(Record):
    """The chance that the success rule will be met if enrolment ends at this size."""

    size: int
    estimate: Number
    mc_error: Number
    final_log_sd: Number  # what the final analysis can expect, under a flat prior
    final_analysis: str | None  # its date, if entry dates are known


class Progress(Record):
    """How far one arm's follow-up has come. The three states add up to those enrolled."""

    arm: str
    enrolled: int
    complete: int
    in_follow_up: int
    lost: int  # something is unseen, and nothing more will be


class Loss(Record):
    """The share of subjects whom one layer is expected to lose."""

    layer: str
    share: Number  # expected to be lost by the horizon; of a score, missing though still followed


class Look(Record):
    """What an interim look predicts, and its verdict."""

    verdict: str | None
    futility: float | None
    expected_success: float | None
    above: float
    probability: float
    predictions: tuple[Prediction, ...]  # the first is for stopping now, and the last for the final size
    progress: tuple[Progress, ...]
    losses: tuple[Loss, ...]
    rule: str | None = None  # in words, unless it is on the win ratio alone


class InterimEstimate(PosteriorEstimate):
    """The posterior so far, with a look's predictions."""

    predictive_probability: Prediction
    interim: Look
