"""Statuses that count as no event, though the data do not say that there was none."""

import re

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.columns.cells import Column
from bayes_pwr.columns.missing_codes import is_usual_code, means_unknown
from bayes_pwr.errors import Caution
from bayes_pwr.trial.subjects.subjects import Subjects

_OF_A_DEATH = re.compile(r".*(death|died|dead|dth|dod).*", re.I)


def unknown_statuses(status: Column) -> dict[str, Caution]:
    """A warning for each value that means "unknown", by its word, its label or a usual code such as 9."""
    codes = status.codes()
    present = set(codes) - {""}
    cautions = {}
    for code in sorted(present):
        label = status.labels.get(code)
        # Among 0 and 1, a 9 is a code for unknown. After 8 it is one more kind, and beside 1 alone -1 is no event.
        stands_out = is_usual_code(code) and len(present) > 2 and str(int(float(code)) - 1) not in present
        if means_unknown(label or code) or (stands_out and label is None):
            labelled = f", labelled '{label}'," if label else ""
            cautions[code] = Caution(
                "unknown_status",
                f"Column '{status.name}' has '{code}'{labelled} in {status.where(codes == code)}, which counts as no "
                "event up to the time in that row. If that is not known, give the last time at which it was, or "
                "leave both the status and the time empty.",
            )
    return cautions


def question_times_without_event(
    time: Column, value: Floats, status: Column, event: Bools, owner: Ints, subjects: Subjects
) -> None:
    """Where a status nearly always goes with an empty time, a time beside it may be the date of an event."""
    follow_up = subjects.follow_up
    if follow_up is None:
        return
    codes = status.codes()
    timed = ~time.empty()
    odd = np.zeros(len(codes), dtype=bool)
    for code in set(codes[~event]) - {""}:
        if timed[codes == code].mean() < 0.5:
            odd |= (codes == code) & timed
    if not _OF_A_DEATH.fullmatch(time.name):
        # It may be a last contact, unless a column gives another.
        odd &= follow_up.own[owner] & ~np.isclose(value, follow_up.end[owner])
    if odd.any():
        subjects.warn(
            "records_disagree",
            f"Column '{time.name}' has a time in {time.where(odd)}, where '{status.name}' says that there was no "
            "event. They count as censored then. Correct the status if the event happened, or else empty the time.",
        )
        subjects.disagree(subjects.among(owner[odd]), f"'{time.name}' has a time, but '{status.name}' no event")
