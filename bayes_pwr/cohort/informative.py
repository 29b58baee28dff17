"""The subjects whose outcomes can decide a pair: those who differ from the commonest outcome."""

import numpy as np

from bayes_pwr.arrays import Bools
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EventTime, RecurrentEvents
from bayes_pwr.pairs.rule import Rule


def informative_subjects(cohort: Cohort) -> Bools:
    """(layers, subjects). In a layer of rare events, these are the subjects who had one."""
    return np.array([_unlike_most(cohort, rule) for rule in cohort.layers])


def _unlike_most(cohort: Cohort, rule: Rule) -> Bools:
    history, status = cohort.histories[rule.endpoint], cohort.status_of(rule)
    so_far = status.known
    if isinstance(history, EventTime):
        so_far = np.where(history.event_time <= rule.horizon, history.event_time, np.inf)
    elif isinstance(history, RecurrentEvents):
        so_far = history.up_to(cohort.horizon_of(rule.endpoint)).value
    compared = rule.compared(so_far)
    recorded = ~np.isnan(compared)
    if not recorded.any():
        return recorded
    values, counts = np.unique(compared[recorded], return_counts=True)
    return recorded & (compared != values[counts.argmax()])
