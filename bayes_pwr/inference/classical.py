"""The classical win ratio: a pair that the data do not decide in one layer goes on to the next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.inference import record as records
from bayes_pwr.inference.bootstrap import Estimate, estimate_with_bootstrap
from bayes_pwr.inference.result import Result, announce
from bayes_pwr.inference.scoring import paired_strata, rules_of
from bayes_pwr.pairs import pairwise
from bayes_pwr.pairs.rule import orient
from bayes_pwr.pairs.statistics import RATIOS, Tally, log, stratum_weights
from bayes_pwr.trial.data import TrialData
from bayes_pwr.trial.trial import Trial, data_of
from bayes_pwr.working.prior import Z95


def classical(
    trial: Trial, *, bootstrap: int = 0, seed: int = 1, workers: int | None = None, progress: bool = False
) -> Result:
    """The classical win ratio (Gehan scoring), with its U-statistic interval or, if asked, a bootstrap."""
    data = data_of(trial)
    if bootstrap != 0:
        _, record, arrays = estimate_with_bootstrap(
            trial, "classical", estimate_classical, bootstrap, seed, workers, progress
        )
    else:
        tally, covariance = tally_with_covariance(data)
        summarise = _delta_method(tally, covariance, data.sizes)
        record = records.build(trial, "classical", summarise, log_sd(tally, covariance, data.sizes), "U-statistic")
        record, arrays = record | {"settings": {"bootstrap": 0}, "bootstrap": None}, {}
    for outcome, status in zip(data.outcomes, data.status, strict=True):
        if outcome.kind == "count" and status.censored.any():
            totals = ", where the totals settle it" if outcome.history is None else ""
            record["notes"].append(f"Layer '{outcome.name}' is compared over each pair's shared follow-up{totals}.")
    result = Result(record, arrays)
    announce(result.warnings)
    return result


class Scorer(NamedTuple):
    """Every layer's observed data, (layers, subjects), as the pairwise kernel takes them."""

    floor: Floats
    bar: Floats
    history: Floats | None
    modes: Ints
    gaps: Floats

    @classmethod
    def of(cls, data: TrialData) -> "Scorer":
        rules = rules_of(data)
        floor, bar = np.empty((2, len(rules), len(data)))
        modes, gaps = np.full(len(rules), pairwise.PLAIN), np.zeros(len(rules))
        most = max(
            (1 if o.history is None else o.history.shape[1] for o in data.outcomes if o.kind == "count"),
            default=0,
        )
        history = np.full((*floor.shape, most), np.inf) if most else None
        for k, rule in enumerate(rules):
            outcome, status = data.outcomes[rule.endpoint], data.status[rule.endpoint]
            if outcome.kind == "count" and status.censored.any():
                floor[k], bar[k] = outcome.value, np.where(status.censored, status.seen_until, np.inf)
                gaps[k] = rule.bar(np.zeros(1))[0]
                assert history is not None
                if outcome.history is None:
                    modes[k], history[k, :, 0] = pairwise.TOTAL_COUNT, outcome.exposure
                else:
                    modes[k], history[k, :, : outcome.history.shape[1]] = pairwise.TIMED_COUNT, outcome.history
            else:
                floor[k] = np.where(
                    status.censored, rule.floor_if_censored(status.seen_until), rule.floor(status.known)
                )
                bar[k] = rule.bar(status.known)
        return cls(floor, bar, history, modes, gaps)

    def shares(self, own: Ints, others: Ints) -> Floats:
        """(2, own, layers): the share of `others` whom each is above, and below."""
        sides = (pairwise.Side.of(self.floor, self.bar, self.history, rows) for rows in (own, others))
        return pairwise.score(next(sides), next(sides), np.full(len(others), 1 / len(others)), self.modes, self.gaps)


def estimate_classical(data: TrialData, rng: np.random.Generator | None = None) -> Estimate:
    shares, scorer = np.zeros((2, data.n_strata, len(data.layers))), Scorer.of(data)
    for stratum, treated, control in paired_strata(data):
        shares[:, stratum] = scorer.shares(treated, control).mean(axis=1)
    return Estimate.of(data, Tally(*orient(rules_of(data), shares[0], shares[1])))


def _projections(data: TrialData) -> Iterator[tuple[int, Floats]]:
    """For each arm of each stratum, its subjects' mean win and loss scores, (subjects, 2 × layers)."""
    scorer, rules = Scorer.of(data), rules_of(data)
    for stratum, treated, control in paired_strata(data):
        yield stratum, np.hstack(orient(rules, *scorer.shares(treated, control)))
        yield stratum, np.hstack(orient(rules, *scorer.shares(control, treated)[::-1]))


def tally_with_covariance(data: TrialData) -> tuple[Tally, Floats]:
    """The tally, and per stratum the first-order U-statistic covariance of (wins, losses) by layer."""
    size = 2 * len(data.layers)
    means, covariance = np.zeros((data.n_strata, size)), np.zeros((data.n_strata, size, size))
    for stratum, scores in _projections(data):
        means[stratum] = scores.mean(axis=0)
        centred = (scores - means[stratum]) / len(scores)
        covariance[stratum] += centred.T @ centred
    return Tally(*np.split(means, 2, axis=1)), covariance


def _pool(covariance: Floats, sizes: Ints) -> Floats:
    return np.einsum("s,sij->ij", stratum_weights(sizes) ** 2, covariance)


def log_sd(tally: Tally, covariance: Floats, sizes: Ints) -> float:
    win, loss = tally.pooled(sizes)
    if not (win.sum() and loss.sum()):
        return np.nan
    gradient = np.repeat([1 / win.sum(), -1 / loss.sum()], len(win))
    return float(np.sqrt(max(gradient @ _pool(covariance, sizes) @ gradient, 0)))


def _delta_method(tally: Tally, covariance: Floats, sizes: Ints) -> records.Summariser:
    def summarise(statistics: records.Statistics, stratum: int | None) -> dict[str, Floats]:
        centre = np.concatenate(records.scope(tally, sizes, stratum))
        spread = _pool(covariance, sizes) if stratum is None else covariance[stratum]
        # Steps along the covariance's own axes never leave the possible values.
        variances, axes = np.linalg.eigh(spread)
        steps = 1e-4 * (axes * np.sqrt(np.where(variances > 1e-12 * variances.max(), variances, 0))).T * (centre > 0)
        here, up, down = (
            statistics(*np.split(point, 2, axis=-1)) for point in (centre, centre + steps, centre - steps)
        )
        with np.errstate(all="ignore"):
            errors = {name: np.sqrt((((up[name] - down[name]) / 2e-4) ** 2).sum(axis=0)) for name in here}
            return {name: _wald(name, here[name], errors[name]) for name in here}

    return summarise


def _wald(name: str, estimate: Floats, error: Floats) -> Floats:
    """On the log scale for ratios, the inverse hyperbolic tangent for net benefit, the logit otherwise."""
    signs = np.multiply.outer([-Z95, Z95], np.ones(np.shape(estimate)))
    if name in RATIOS:
        limits = np.exp(log(estimate) + signs * error / estimate)
    elif name == "net_benefit":
        limits = np.tanh(np.arctanh(estimate) + signs * error / (1 - estimate**2))
    else:
        limits = expit(logit(estimate) + signs * error / (estimate * (1 - estimate)))
        limits = np.where(error < 1e-10, estimate, limits)
    return np.concatenate([np.asarray(estimate)[None], limits])
