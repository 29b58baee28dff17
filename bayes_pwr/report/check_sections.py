"""What `check` shows besides the sections that every result has."""

import math
from collections.abc import Iterator

from bayes_pwr.errors import listing
from bayes_pwr.report.layer_words import rule_in_words
from bayes_pwr.report.section import Section, with_unit
from bayes_pwr.trial.description.description import Description, Range
from bayes_pwr.trial.description.overview import Reading


def of_description(reading: Reading, description: Description) -> Iterator[Section]:
    """What `check` shows of the hierarchy, the follow-up, the scores and the records that disagree."""
    trial = reading.trial
    rules = [[layer.name, layer.type, rule_in_words(layer, trial)] for layer in reading.hierarchy]
    yield Section("Hierarchy", ["Layer", "Type", "Rule"], rules, text_columns=3)
    if description.follow_up:
        rows = [
            [*_range(r), *map(_count, (r.subjects_with_events, r.events, r.later_events))]
            for r in description.follow_up
        ]
        header = ["Layer", "Arm", "Shortest", "Median", "Longest", "Subjects with events", "Events", "Past the horizon"]
        line = "Follow-up runs to the event or the last contact; a count's stops at its horizon."
        yield Section(with_unit("Follow-up", trial.time_unit) + " and events", header, rows, [line], 2)
    if description.scores:
        rows = [[*_range(row), _count(row.values), _count(row.responders)] for row in description.scores]
        header = ["Layer", "Arm", "Lowest", "Median", "Highest", "Values", "Responders"]
        line = "As compared: with a baseline, the change. Levels that are words count from 0."
        yield Section("Scores", header, rows, [line], 2)
    lines = [f"- {one.problem}: {listing(one.subjects, 10)}." for one in description.disagreements]
    yield Section("Subjects whose records disagree", [], [], lines or ["None."])


def _range(row: Range) -> list[str]:
    return [row.layer, row.arm, *("-" if math.isnan(v) else f"{v:.5g}" for v in (row.least, row.median, row.most))]


def _count(number: int | None) -> str:
    return "-" if number is None else f"{number:,}"
