"""The posterior of the win ratio."""

from dataclasses import asdict

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import counted
from bayes_pwr.inference import decomposition, exactness, model_checks, reweighting
from bayes_pwr.inference import record as records
from bayes_pwr.inference.analysis import Analysis, Settings
from bayes_pwr.inference.diagnostics import diagnose
from bayes_pwr.inference.posterior import Posterior
from bayes_pwr.inference.result import announce
from bayes_pwr.inference.reweighting import Weighted
from bayes_pwr.inference.strict_json import Record
from bayes_pwr.inference.success import SuccessRule
from bayes_pwr.inference.win_ratio_prior import WinRatioPrior
from bayes_pwr.pairs.statistics import finite_sd
from bayes_pwr.trial.trial import Trial, data_of
from bayes_pwr.working.families import Models, assign
from bayes_pwr.working.sampler import Sampling

# A layer's priors can do little when its model supplies less than this share of the decided pairs.
_LITTLE_MODELLED = 0.15


def fit(
    trial: Trial,
    *,
    model: Models = None,
    fit_on: str = "all",
    prior: WinRatioPrior | None = None,
    estimand: str = "conditional",
    success: SuccessRule | None = None,
    draws: int = Sampling.draws,
    chains: int = Sampling.chains,
    tune: int = Sampling.tune,
    seed: int = 1,
    workers: int | None = None,
    progress: bool = False,
) -> Posterior:
    """The posterior of the win ratio and its layers.

    Each draw takes working-model parameters from PyMC, draws the coarsened outcomes from their
    conditional curves, draws Dirichlet subject weights, and tallies the pairs.

    Args:
        model: One working model for every layer of its kind, or a mapping from layer names.
        fit_on: Fit lower layers on "all" subjects, or on those who "reached" them.
        prior: A prior on the win ratio; flat on its logarithm by default.
        estimand: "conditional" keeps observed outcomes; "standardised" uses the models alone.
        success: A prespecified rule to give a verdict on.
        draws, chains, tune: Draws and tuning steps are per chain.
        seed: One seed gives one result, with any number of `workers`.
    """
    models, sampling = assign(data_of(trial), model), Sampling(draws, chains, tune)
    settings = Settings(models, fit_on, estimand, prior, success, sampling, seed, workers, progress)
    posterior = summarise(Analysis.sample(trial, settings))
    announce(posterior.warnings)
    return posterior


def weigh(analysis: Analysis) -> Weighted:
    return weigh_under(analysis, analysis.settings.prior)


def weigh_under(analysis: Analysis, prior: WinRatioPrior | None, batches: int = 1) -> Weighted:
    return reweighting.reweight(analysis.batch, analysis.data.sizes, analysis.settings.sampling.chains, prior, batches)


def summarise(analysis: Analysis) -> Posterior:
    data, settings = analysis.data, analysis.settings
    weighted = weigh(analysis)
    chosen = weighted.resample()
    tally, log_ratio = weighted.tally.select(chosen), weighted.log_ratio[chosen]
    summariser = records.from_draws(data.sizes, tally)
    record = records.build(
        analysis.trial, "bayes", summariser, finite_sd(log_ratio), "equal-tailed credible", not settings.standardised
    )
    record["settings"] = {
        "seed": settings.seed, "fit_on": settings.fit_on, "estimand": settings.estimand, **asdict(settings.sampling)
    }  # fmt: skip
    record["diagnostics"], bad_fits = diagnose(analysis)
    record["warnings"][:0] = bad_fits
    _record_probabilities(record, weighted, settings)

    win, loss = tally.pooled(data.sizes)
    for k, (layer, sources) in enumerate(zip(record["layers"], decomposition.observed_split(analysis), strict=True)):
        favours = (win[:, k] > loss[:, k]).mean() if analysis.has_interval else np.nan
        layer |= {"probability_favours_treatment": favours, "sources": sources}
    step_one = decomposition.working_model_draws(analysis)
    record["variance"] = decomposition.variance_split(analysis, step_one)
    record["working_model_uncertainty"] = records.log_summary(step_one)
    arrays = {
        "win": tally.win, "loss": tally.loss, "log_win_ratio": log_ratio, "step_one": step_one,
        "flat_log_win_ratio": weighted.log_ratio, "flat_weight": weighted.weights,
    }  # fmt: skip
    if parameters := _record_models(record, analysis):
        arrays["parameters"] = np.column_stack(parameters)[chosen % weighted.batch_size]
    arrays |= _record_priors(record, analysis, weighted)
    if undefined := int(np.isnan(log_ratio).sum()):
        record["warnings"].append(f"{counted(undefined, 'draw')} decided no pair, and have no win ratio to summarise.")
    if infinite := int(np.isinf(log_ratio).sum()):
        record["warnings"].append(
            f"{counted(infinite, 'draw')} had no wins or no losses; they are in the interval, "
            "but not the SD of the log."
        )
    return Posterior(record, arrays, analysis)


def _record_probabilities(record: Record, weighted: Weighted, settings: Settings) -> None:
    rule = settings.success
    record["probabilities"] = [
        {"above": above, "probability": weighted.probability(above), "mc_error": weighted.mc_error(above)}
        if record["interval"]
        else {"above": above, "probability": np.nan, "mc_error": np.nan}
        for above in dict.fromkeys([1.0, float(rule.above) if rule else 1.0])
    ]
    record["success"] = None
    if rule is not None:
        found = record["probabilities"][-1]
        record["success"] = found | {
            "required": rule.probability,
            "met": found["probability"] > rule.probability,
        }
        if abs(found["probability"] - rule.probability) < 2 * found["mc_error"]:
            record["warnings"].append(
                "The success rule's verdict is within two Monte Carlo errors of changing. Raise `draws`."
            )


def _record_models(record: Record, analysis: Analysis) -> list[Floats]:
    data, settings = analysis.data, analysis.settings
    record["working_models"] = model_checks.describe_models(data, analysis.fits)
    columns: list[Floats] = []
    for entry, model_fit in zip(record["working_models"], analysis.fits.values(), strict=True):
        reported = model_fit.model.reported(model_fit)
        entry |= {"priors": model_fit.model.priors(model_fit.sample), "parameters": list(reported)}
        columns += reported.values()
    log_sd = finite_sd(analysis.batch().log_win_ratio(data.sizes))
    records.add_remarks(record, *model_checks.remarks(data, analysis.fits))
    records.add_remarks(
        record,
        (),
        model_checks.fit_on_warnings(
            data, settings.models, analysis.fits, settings.fit_on, log_sd, settings.standardised
        ),
    )
    if settings.standardised:
        record["notes"].append(
            "The standardised estimand takes every outcome from the working models and treats layers as independent "
            "given the covariates. Its interval holds only if they are right."
        )
        records.add_remarks(record, exactness.caveats(analysis.unseen.data))
    return columns


def _record_priors(record: Record, analysis: Analysis, weighted: Weighted) -> dict[str, Floats]:
    settings, data = analysis.settings, analysis.data
    record["prior"] = record["induced_prior"] = None
    if settings.prior is not None:
        record["prior"], warnings = reweighting.describe(settings.prior, weighted, len(data))
        record["prior"]["flat_win_ratio"] = records.log_summary(weighted.log_ratio)
        if any(model.treatment_prior for model in settings.models):
            warnings.append(
                "There are priors on both a treatment coefficient and the win ratio. If they come from one "
                "source, it is counted twice."
            )
        records.add_remarks(record, (), warnings)
    informed = [e for e, model in enumerate(settings.models) if model.has_own_priors]
    if not informed:
        return {}
    decided = sum(sum(side.values()) for layer in record["layers"] for side in layer["sources"].values())
    for e in informed:
        layers = [layer for layer, rule in zip(record["layers"], data.layers, strict=True) if rule.endpoint == e]
        share = sum(side["modelled"] for layer in layers for side in layer["sources"].values()) / decided
        subject = f"The priors of layer '{data.outcomes[e].name}'"
        routes = "A prior on the win ratio, or the standardised estimand, acts in full."
        if e not in analysis.fits:
            record["warnings"].append(f"{subject} have no effect, since its model is not needed. {routes}")
        elif not settings.standardised:
            little = bool(share < _LITTLE_MODELLED)
            record["warnings" if little else "notes"].append(
                f"{subject} {'can have little effect: they ' * little}act only through unseen outcomes, which "
                f"in that layer supply {share:.0%} of all decided pairs. {routes}"
            )
    induced = decomposition.induced_prior(analysis)
    record["induced_prior"] = records.log_summary(induced)
    return {"induced_prior": induced}
