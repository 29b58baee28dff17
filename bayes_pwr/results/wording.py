"""Numbers and results in words."""

import html
import math
from collections.abc import Iterable

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import counted, quoted
from bayes_pwr.results.estimate import Estimate
from bayes_pwr.results.intervals import Intervals, NumberNeeded, Quantity, in_words
from bayes_pwr.results.look import InterimEstimate
from bayes_pwr.results.posterior_estimate import Borrowing, PosteriorEstimate, Verdict
from bayes_pwr.trial.follow_up.leaving import Assumed

CONSERVATIVE = (
    "Under jump to reference and copy reference, a posterior's interval is conservative: "
    "it is wider than the estimate varies from trial to trial."
)


def figure(value: float, places: int = 2) -> str:
    """A number as a table shows it, or a dash if it is undefined."""
    if math.isnan(value):
        return "-"
    return f"{value:.2g}" if abs(value) >= 1e5 else f"{value + 0.0:z.{places}f}"


def percent(value: float) -> str:
    """Never 0% or 100%, which a finite number of draws cannot show."""
    if math.isnan(value):
        return "-"
    return "above 99.9%" if value > 0.999 else "below 0.1%" if value < 0.001 else f"{value:.1%}"


def with_interval(quantity: Quantity, places: int = 2) -> str:
    """An estimate with its interval in brackets, if it has one."""
    estimate, lower, upper = (figure(value, places) for value in (quantity.estimate, quantity.lower, quantity.upper))
    return estimate if lower == upper == "-" else f"{estimate} ({lower} to {upper})"


def p_value(p: float) -> str:
    """With its sign, as in "= 0.024"."""
    if math.isnan(p):
        return "undefined"
    # A third digit shows which side of 0.05 it is on.
    return "< 0.0001" if p < 1e-4 else f"= {p:#.{3 if 0.045 < p < 0.055 else 2}g}"


def number_needed(needed: NumberNeeded) -> str:
    """The number needed to treat in words, which say where it is for harm."""

    def size(value: float) -> str:
        return "infinity" if math.isinf(value) else figure(abs(value), 1 if abs(value) < 20 else 0)

    estimate = size(needed.estimate) + (" for harm" if needed.estimate < 0 else "")
    if math.isnan(needed.lower):
        return estimate
    if needed.through_infinity:
        return f"{estimate} (benefit {size(needed.lower)} to infinity to harm {size(needed.upper)})"
    return "{} ({} to {})".format(estimate, *map(size, sorted((needed.lower, needed.upper), key=abs)))


def opponent(estimate: Estimate) -> str:
    """Words for whom a treated subject is compared with."""
    if estimate.trial.matched:
        return "their matched control"
    return "a control subject of the same stratum" if estimate.strata else "a control subject"


def interpretation(estimate: Estimate, intervals: Intervals) -> str:
    """The win ratio's meaning, in a sentence."""
    ratio = intervals.win_ratio
    trial = estimate.trial
    when = "Over all follow-up" if trial.horizon is None else f"By {trial.when(trial.horizon)}"
    sooner = [
        f"{k.name} by {trial.when(k.horizon)}" for k in estimate.layers if k.horizon and k.horizon != trial.horizon
    ]
    when += f" ({', '.join(sooner)})" if sooner else ""
    if isinstance(estimate, InterimEstimate):
        when = f"On the data so far, {when[0].lower()}{when[1:]}"
    whom = opponent(estimate)
    words = f"is {figure(ratio.estimate)} times as likely to fare better than {whom} as to fare worse"
    if ratio.estimate == math.inf:
        words = f"never fares worse than {whom}, so the win ratio is infinite"
    elif not math.isnan(ratio.lower):
        kind = "credible" if isinstance(estimate, PosteriorEstimate) else "confidence"
        words += f" ({in_words(intervals.level)} {kind} interval {figure(ratio.lower)} to {figure(ratio.upper)})"
    elif estimate.few_events and estimate.few_events.overall:
        words += ", but there are too few events to say how sure that is"
    if isinstance(estimate, PosteriorEstimate):
        if estimate.interval:
            favour = percent(estimate.probabilities[0].probability)
            words += f"; the probability that the win ratio exceeds 1 is {favour}"
        if not estimate.diagnostics.ok:
            when = f"UNRELIABLE, as the sampler failed its checks: {when}"
    return f"{when}, a treated subject {words}."


def priors_in_words(estimate: Estimate, intervals: Intervals) -> list[str]:
    """The informative priors that the answer includes, and what it is under a flat one."""
    if not isinstance(estimate, PosteriorEstimate):
        return []
    lines = []
    if estimate.prior and intervals.prior:
        flat = _another_result(estimate, intervals.prior.flat_win_ratio, estimate.evidence.flat_log_win_ratio)
        lines.append(f"This includes {_prior(estimate.prior)}. Under a flat prior {flat}.")
    if intervals.induced_prior:
        implied = with_interval(intervals.induced_prior)
        words = f"The working models have priors of the plan's own, which imply a win ratio of {implied}."
        if intervals.without_priors:
            without = _another_result(estimate, intervals.without_priors, estimate.evidence.default_prior_logs)
            left_out = "them, and under a flat prior on the win ratio," if estimate.prior else "them"
            words += f" Without {left_out} {without}."
        lines.append(words)
    return lines


def _prior(prior: Borrowing) -> str:
    if prior.synthesis:
        source = f"a prior from {counted(len(prior.synthesis.trials), 'earlier trial')}"
    else:
        main = max(prior.components, key=lambda component: component.weight)
        source = f"a prior {'mostly ' if len(prior.components) > 1 else ''}centred on {figure(main.median)}"
    return f"{source}, worth about {prior.effective_subjects:,.0f} subjects"


def _another_result(estimate: PosteriorEstimate, ratio: Quantity, logs: Floats) -> str:
    """A clause on the win ratio under other priors, with the success rule's verdict if that differs."""
    if not estimate.interval:
        return f"the win ratio is {figure(ratio.estimate)}"
    words = f"the win ratio is {with_interval(ratio)}"
    rule = estimate.success
    above = rule.above if rule else 1.0
    probability = float(np.mean(logs[~np.isnan(logs)] > math.log(above)))
    words += f", with P(win ratio > {above:g}) {percent(probability)}"
    if rule and (probability > rule.required) != rule.met:
        words += f", and the success rule is {'not met' if rule.met else 'met'}"
    return words


def robust_estimate(estimate: Estimate) -> list[str]:
    """One sentence, or none where there was no check to make."""
    if estimate.robust_check is None:
        return []
    flat = " and a flat prior" if isinstance(estimate, PosteriorEstimate) and estimate.prior else ""
    ratio = figure(estimate.robust_check.win_ratio)
    return [f"Under flexible models with history{flat}, the win ratio is about {ratio}."]


def assumption(one: Assumed, n_layers: int) -> str:
    """Such as "jump to reference in every layer, for the 12 subjects who left for 'AE'"."""
    where = "every layer" if len(one.layers) == n_layers > 1 else quoted(one.layers, 20)
    what = f"{'the worst outcome' if one.assume == 'worst' else one.assume.replace('_', ' ')} in {where}"
    if one.by:
        what = "a shift of " + ", ".join(f"{by:g} in '{name}'" for name, by in zip(one.layers, one.by, strict=True))
    arm = one.arm or ("treatment" if one.assume.endswith("reference") else None)
    why = f" who left for {quoted(one.reasons, 20)}" if one.reasons else ""
    return f"{what}, for {counted(one.subjects, 'subject')}{f' of the {arm} arm' if arm else ''}{why}"


def verdict(success: Verdict) -> str:
    """A sentence on whether the success rule is met."""
    rule = f"The success rule P(win ratio > {success.above:g}) > {success.required:g}"
    if math.isnan(success.probability):
        return f"{rule} cannot be judged without an interval."
    found = f"the probability is {success.probability:.4f} (Monte Carlo error {success.mc_error:.4f})"
    return f"{rule} is {'met' if success.met else 'not met'}: {found}."


def of_look(estimate: InterimEstimate) -> list[str]:
    """The verdict, and the chances that it rests on."""
    look = estimate.interim
    now, *later = estimate.interim.predictions
    chances = f"The chance of success is {percent(now.estimate)} with the {now.size:,} subjects enrolled"
    chances += f", and {percent(later[-1].estimate)} if enrolment goes on to {later[-1].size:,}." if later else "."
    bounds = [f"for futility below {look.futility * 100:g}% at the final size"] if look.futility else []
    if look.expected_success:
        bounds.append(f"for expected success above {look.expected_success * 100:g}% with those enrolled")
    verdicts = {
        "continue": "Continue: no stopping bound is crossed.",
        "futility": "Stop for futility.",
        "expected_success": "Stop enrolling for expected success, and complete follow-up.",
        None: "No verdict: the plan has no `futility` or `expected_success` bound.",
    }
    doubt = "" if estimate.diagnostics.ok else "UNRELIABLE, as the sampler failed its checks: "
    return [doubt + verdicts[look.verdict], chances + (f" The plan stops {', and '.join(bounds)}." if bounds else "")]


def paragraphs(lines: Iterable[str]) -> str:
    """Lines of text as HTML, for a notebook."""
    # The classes keep a notebook from reading dollar signs as mathematics.
    return "".join(f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(line)}</p>' for line in lines)
