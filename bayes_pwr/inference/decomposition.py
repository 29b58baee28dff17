"""How far the posterior leans on the working models."""

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.inference.analysis import INDUCED, STEP_ONE, Analysis, every_model
from bayes_pwr.inference.classical import Scorer
from bayes_pwr.inference.scoring import paired_strata, rules_of
from bayes_pwr.inference.strict_json import Record
from bayes_pwr.inference.unseen import Unseen
from bayes_pwr.pairs.rule import orient
from bayes_pwr.pairs.statistics import Tally, finite_sd, stack
from bayes_pwr.running import child_seed, map_threads, stream, track
from bayes_pwr.trial.data import MEASURED, TrialData
from bayes_pwr.working.sample import select_sample
from bayes_pwr.working.sampler import sample_prior

_COMPLETIONS = 8
_MOST_AVERAGED_DRAWS = 250
_PRIOR_DRAWS = 1000


def working_model_draws(analysis: Analysis) -> Floats:
    """Step 1 alone: the plug-in's log win ratio at thinned draws of the parameters."""
    sizes, unseen, settings = analysis.data.sizes, analysis.unseen, analysis.settings
    if settings.standardised or not analysis.fits:
        return analysis.unweighted().log_win_ratio(sizes)
    label = settings.label("Splitting the variance")
    if unseen.is_quick_and_exact():
        # Threads pay off only once the kernels outweigh the interpreter.
        workers = settings.workers if len(analysis.data) > 2000 else 1
        tallies = map_threads(unseen.expected, analysis.thinned.tolist(), workers)
        return stack(list(track(tallies, len(analysis.thinned), label))).log_win_ratio(sizes)
    draws = analysis.thinned[:: -(-len(analysis.thinned) // _MOST_AVERAGED_DRAWS)].tolist()

    def average(draw: int) -> tuple[float, float]:
        tally = unseen.averaged(draw, _COMPLETIONS, stream(settings.seed, STEP_ONE, draw))
        mean = Tally(tally.win.mean(axis=0), tally.loss.mean(axis=0))
        return float(mean.log_win_ratio(sizes)), finite_sd(tally.log_win_ratio(sizes)) ** 2 / _COMPLETIONS

    logs, noise = np.array(list(track(map_threads(average, draws, settings.workers), len(draws), label))).T
    if not (np.isfinite(logs).all() and np.isfinite(noise).all() and logs.std() > 0):
        return logs
    # An average of a few completions keeps some of their noise; take it out.
    return logs.mean() + (logs - logs.mean()) * np.sqrt(max(1 - noise.mean() / logs.var(ddof=1), 0))


def variance_split(analysis: Analysis, step_one: Floats) -> list[Record]:
    """Each step's addition to the variance of the log win ratio, under a flat prior."""
    sizes = analysis.data.sizes
    unweighted = analysis.unweighted().log_win_ratio(sizes)
    with np.errstate(invalid="ignore"):
        sampling = finite_sd(analysis.batch().log_win_ratio(sizes)[analysis.thinned] - unweighted) ** 2
        model = finite_sd(step_one) ** 2
        paired = unweighted[:: -(-len(unweighted) // len(step_one))]
        unobserved = finite_sd(paired - step_one) ** 2
        variances = np.array([model, unobserved, sampling])
        shares = variances / variances.sum()
    sources = ("working_model", "unobserved_outcomes", "sampling")
    return [
        {"source": s, "variance": v, "share": share} for s, v, share in zip(sources, variances, shares, strict=True)
    ]


def observed_split(analysis: Analysis) -> list[Record]:
    """Per layer, the wins and losses that the data settle, and what the models add on average."""
    sizes = analysis.data.sizes
    totals = [part.mean(axis=0) for part in analysis.unweighted().pooled(sizes)]
    if analysis.settings.standardised:
        observed = [np.zeros_like(total) for total in totals]
    else:
        observed = list(certain_tally(analysis.data).pooled(sizes)) if analysis.fits else totals
    return [
        {
            side: {"observed": seen[k], "modelled": total[k] - seen[k] if total[k] - seen[k] > 1e-12 else 0.0}
            for side, seen, total in zip(("win", "loss"), observed, totals, strict=True)
        }
        for k in range(len(analysis.data.layers))
    ]


def certain_tally(data: TrialData) -> Tally:
    """The pairs that reach a layer and are decided there whatever the unseen outcomes are."""
    rules, floors, bars = rules_of(data), [], []
    for rule in rules:
        outcome, status = data.outcomes[rule.endpoint], data.status[rule.endpoint]
        open_ = status.censored | status.missing
        if outcome.kind in MEASURED:
            least, most = np.array([outcome.levels[0], outcome.levels[-1]] if outcome.levels else [-1e300, 1e300])
            # It may turn out not to exist, which decides nothing.
            sure_floor = status.known
        else:
            so_far = np.nextafter(status.seen_until, np.inf) if outcome.kind == "time" else outcome.value
            least, most = np.fmax(so_far, 0), np.inf
            sure_floor = np.where(open_, least, status.known)
        # Each layer is followed by a hidden one, which removes every pair that it might have decided.
        floors += [rule.floor(sure_floor), rule.floor(np.where(open_, most, status.known))]
        bars += [rule.bar(status.known), rule.bar(np.where(open_, least, status.known))]
    scorer = Scorer(np.array(floors), np.array(bars), None, np.zeros(len(bars), dtype=np.int64), np.zeros(len(bars)))
    shares = np.zeros((2, data.n_strata, len(rules)))
    for stratum, treated, control in paired_strata(data):
        shares[:, stratum] = scorer.shares(treated, control).mean(axis=1)[:, ::2]
    return Tally(*orient(rules, shares[0], shares[1]))


def induced_prior(analysis: Analysis) -> Floats:
    """The log win ratio that the working models' priors imply before any outcome is seen."""
    data, settings = analysis.data, analysis.settings
    fits = {
        e: sample_prior(
            settings.models[e],
            select_sample(data, e, settings.fit_on),
            _PRIOR_DRAWS,
            child_seed(settings.seed, INDUCED, e),
        )
        for e in every_model(data)
    }
    unseen, rng = Unseen.of_everyone(data, fits), stream(settings.seed, INDUCED)
    # A count's curve has a very long tail under a vague prior, so counts are drawn instead.
    if unseen.is_quick_and_exact() and all(outcome.kind != "count" for outcome in data.outcomes):
        return stack([unseen.expected(draw) for draw in range(_PRIOR_DRAWS)]).log_win_ratio(data.sizes)
    times = max(1, 2000 // len(data))
    means = [Tally(*(part.mean(axis=0) for part in unseen.averaged(draw, times, rng))) for draw in range(_PRIOR_DRAWS)]
    return stack(means).log_win_ratio(data.sizes)
