"""The answer under other margins, without each layer, and in other orders."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.completion import Completion
from bayes_pwr.cohort.endpoint_data import Measurement
from bayes_pwr.errors import Caution, UnsupportedError, announced, quoted
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.posterior.reweighting import ConflictError
from bayes_pwr.posterior.rule_support import is_on_whole_win_odds
from bayes_pwr.results.sensitivity import MAIN, Sensitivity
from bayes_pwr.sensitivity.layer_weights import tipping_weights
from bayes_pwr.sensitivity.main_analysis import MainAnalysis
from bayes_pwr.sensitivity.other_hierarchies import Rules, other_hierarchies


def vary_hierarchy(
    posterior: Posterior,
    *,
    margins: Mapping[str, Sequence[float]] | None = None,
    leave_out: Sequence[str] | None = None,
    orders: Sequence[Sequence[str]] | None = None,
) -> Sensitivity:
    """Compare the same completed trials by other rules.

    No model is sampled again. By default each layer is left out, the first two change places, and a margin is removed
    and doubled. A time without a margin gets a twelfth of its horizon, and a score half an SD.

    Parameters
    ----------
    posterior : Posterior
        The main analysis, from `fit`.
    margins : dict, optional
        By layer, a list of other margins; for a layer with a `margin_ratio`, of other ratios.
    leave_out : list of str, optional
        Layers to drop, one at a time.
    orders : list of list of str, optional
        Other orders, each of which names every layer.

    Returns
    -------
    Sensitivity
        The tables are "hierarchies", and "layer_weights", which has the weights of each lower layer at which the
        verdict turns.
    """
    main = MainAnalysis(posterior)
    analysis = main.analysis
    settings = main.analysis.settings
    main.require_support("vary_hierarchy")
    variants = other_hierarchies(main.trial, margins, leave_out, orders)
    if not variants:
        raise UnsupportedError("There is no other hierarchy to try. Give `margins`, `leave_out` or `orders`.")
    cohorts = [replace(analysis.cohort, layers=rules) for rules in variants.values()]

    @cache
    def batch_by_hierarchy(number: int) -> list[Tally]:
        draws = np.arange(settings.sampling.total)
        label = "Other hierarchies" if number == 0 else None
        parts = analysis.in_parts(partial(_tallies, analysis, cohorts), draws, number, label)
        return [Tally.concatenate(tallies) for tallies in zip(*parts, strict=True)]

    def batch(k: int, number: int) -> Tally:
        return batch_by_hierarchy(number)[k]

    rows = [{"hierarchy": MAIN} | main.row(analysis.weigh())]
    remarks = list(_notes(analysis, variants))
    layers_of_rule = {condition.layer for condition in main.rule.conditions} - {None}
    for k, name in enumerate(variants):
        if not layers_of_rule <= {rule.name for rule in variants[name]}:
            remarks.append(f"The hierarchy '{name}' lacks a layer of the success rule, so it has no row.")
            continue
        try:
            weighted = analysis.weigh(settings.priors_on(variants[name]), partial(batch, k))
            if np.isnan(weighted.log_ratio).all():
                raise ConflictError("No pair is decided.")
        except ConflictError as error:
            weighted = None
            remarks.append(Caution("rerun_refused", f"Hierarchy ({name}): {error} Its row is left empty."))
        rows.append({"hierarchy": name} | main.row(weighted, settings.conditions_on(variants[name])))
    tables = {"hierarchies": pd.DataFrame(rows)}
    if is_on_whole_win_odds(main.rule):
        remarks.append("Other weights of the layers are not tried, as weighted layers have no win odds.")
    elif len(analysis.cohort.layers) > 1:
        tables["layer_weights"], warnings = tipping_weights(main)
        remarks += warnings
    return announced(main.result("hierarchy", tables, remarks))


def _tallies(
    analysis: Analysis, cohorts: Sequence[Cohort], draws: Ints, weights: Floats, rng: np.random.Generator
) -> list[Tally]:
    """One completion of the trial, tallied by each cohort's rules."""
    outcomes = analysis.predictor.complete(analysis.cohort, draws, rng).outcomes
    tallies = []
    for cohort in cohorts:
        completed = analysis.pseudo_subjects.join(Completion(cohort, outcomes))
        tallies.append(completed.tally(weights).pooled())
    return tallies


def _notes(analysis: Analysis, variants: Mapping[str, Rules]) -> Iterator[str]:
    cohort = analysis.cohort
    settings = analysis.settings
    yield "Each hierarchy has a win ratio of its own, so the rows estimate different things."
    if settings.prior:
        yield "The main analysis's prior on the win ratio is applied to every hierarchy."
    if settings.layer_priors:
        yield "A prior on a layer's win ratio is applied wherever that layer stands, though other pairs then reach it."
    first = cohort.layers[0].endpoint
    if first in cohort.terminal and any(rules[0].endpoint != first for rules in variants.values()):
        name = cohort.endpoint_data[first].name
        effect = "so an early one counts as being free of later events, which can flatter the arm that has more"
        yield f"'{name}' still ends the other layers where it is left out or moved down, {effect}."
    fitted_on_reached = _fitted_on_reached(analysis)
    if fitted_on_reached:
        yield f"The models of {quoted(fitted_on_reached)} stay fitted on those who reached them in the main order."


def _fitted_on_reached(analysis: Analysis) -> list[str]:
    """The layers after the first whose models are fitted only on the subjects who reached them."""
    if analysis.settings.history:
        return []
    cohort = analysis.cohort
    names = []
    for e, fit in analysis.fits.items():
        on_reached = analysis.settings.fit_on == "reached" or isinstance(cohort.endpoint_data[e], Measurement)
        if on_reached and e != cohort.layers[0].endpoint:
            names.append(fit.name)
    return names
