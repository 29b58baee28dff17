"""A design's operating characteristics, as titled tables of text."""

import re
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from bayes_pwr.report.frame_sections import of_frame
from bayes_pwr.report.section import Section


def of_operating(table: pd.DataFrame) -> Iterator[Section]:
    """A design's operating characteristics, in tables narrow enough to read."""
    table = table.astype({name: str for name in ("threshold", "drift") if name in table})
    keys = [name for name in ("n", "measure", "drift") if name in table]

    def part(pattern: str) -> pd.DataFrame:
        return table[keys + [name for name in table if re.fullmatch(f"({pattern})(_mc_error)?", name)]]

    lines = []
    if "threshold" in table:
        lines.append("These trials are not those of the search. Give `threshold` as the success rule's `probability`.")
    if "drift" in table:
        lines.append("The drift's win ratio is that of the randomised controls against the external ones.")
    chances = part("threshold|drift_win_ratio|target|probability|mc_error|replicates|failed|flagged")
    if "expected_size" in table or "drift" in table:
        lines.append(f"{table['replicates'].max():,} trials a row.")
        chances = chances.drop(
            columns=["replicates", *(name for name in ("failed", "flagged") if not table[name].any())]
        )
    yield of_frame("Chance of meeting the success rule", chances, lines)
    if "expected_size" in table:
        yield of_frame("Size and duration", part("expected_size|expected_duration"))
    if "failed_looks" in table:
        failed = int(table["failed_looks"].sum())
        lines = [f"{failed:,} looks could not be analysed, as when no score was due yet. Their trials went on."]
        stops = part(r"(futility|expected_success)_\d+")
        yield of_frame("Chance of stopping at each look", stops, lines if failed else [])
    if "coverage" in table:
        known = part(r"coverage|percent_bias(_after_futility|_after_expected_success)?").dropna(subset="coverage")
        section = of_frame("Coverage and percent bias of the last analysis", known)
        header = [name.replace("percent bias after", "after").replace("expected ", "") for name in section.header]
        yield replace(section, header=header)
