"""The report's estimand paragraph, in the terms of ICH E9(R1)."""

from collections.abc import Iterator

from bayes_pwr.errors import quoted
from bayes_pwr.methods import METHODS
from bayes_pwr.report.layer_words import rule_in_words
from bayes_pwr.results.estimate import Estimate
from bayes_pwr.results.posterior_estimate import completions_of
from bayes_pwr.results.wording import assumption, opponent

_RECORDED_OUTCOMES = (
    "In the terms of ICH E9(R1), an intercurrent event that is a layer is part of the outcome (a composite strategy), "
    "and what was recorded counts whether or not treatment had stopped (a treatment-policy strategy)."
)
_STRATEGIES = {
    "ignorable": "a hypothetical strategy, as if they had stayed",
    "jump_to_reference": "a treatment-policy strategy, in which any benefit ends on leaving",
    "copy_reference": "a treatment-policy strategy, in which they fare as a control with the same record would",
    "shift": "a treatment-policy strategy, with a stated departure from those who stayed",
    "worst": "a composite strategy, in which leaving is itself a failure",
}


def estimand(estimate: Estimate) -> str:
    """A paragraph on what was estimated, and on how deaths and withdrawals were treated."""
    trial = estimate.trial
    layers = ", then ".join(f"{layer.name} ({rule_in_words(layer, trial)})" for layer in estimate.layers)
    when = "" if trial.horizon is None else f", up to {trial.when(trial.horizon)}"
    summary = (
        f"The win ratio: the chance that a treated subject fares better than {opponent(estimate)}, over the "
        f"chance that they fare worse, judged on {layers}{when}."
    )
    if estimate.has_layer_weights:
        summary += " Both chances are weighted by the layer that decides the pair."
    if trial.single_arm:
        summary += " The controls are external, so it is an effect of treatment only if they differ in nothing else."
    return " ".join([summary, _RECORDED_OUTCOMES, *_unseen_outcomes(estimate)])


def _unseen_outcomes(estimate: Estimate) -> Iterator[str]:
    """Sentences on how the method treats the outcomes that were not seen."""
    trial = estimate.trial
    methods_assumption = METHODS[estimate.method].unseen
    if estimate.method not in ("bayes", "plugin"):
        yield methods_assumption
        return

    completions = completions_of(estimate)
    if completions:
        yield f"{completions.in_words} Its assumptions set the strategy for those who left."
        if not estimate.working_models:
            return
    for assumed in trial.after_leaving:
        yield f"After leaving, {assumption(assumed, len(estimate.layers))}: {_STRATEGIES[assumed.assume]}."

    if trial.after_leaving or completions:
        ignorable = "All other unseen outcomes come from working models, which take their loss to be ignorable"
    else:
        ignorable = methods_assumption.removesuffix(".")
        withdrawals = [row.reason for row in trial.reasons if row.withdrawal]
        if withdrawals:
            ignorable += f", also after {quoted(withdrawals)}"
    yield f"{ignorable} ({_STRATEGIES['ignorable']})."
