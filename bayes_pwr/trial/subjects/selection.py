"""Who and which rows are analysed: `where`, the population and the two arms."""

import re

import numpy as np

from bayes_pwr import limits
from bayes_pwr.arrays import Bools
from bayes_pwr.columns.cells import Column, as_codes, column_of, find_name
from bayes_pwr.columns.where import in_words, matching
from bayes_pwr.errors import InputError, counted, listing, quoted, suggestion
from bayes_pwr.trial.specification.source import DataSource
from bayes_pwr.trial.specification.specification import Specification
from bayes_pwr.trial.subjects.ids import question_repeated_ids
from bayes_pwr.trial.subjects.subjects import Subjects

_RECORD_FLAG = re.compile(r"(ANL\d+|AOCC\w*|\w*R)FL", re.I)


def selected(specification: Specification) -> Subjects:
    """The subjects of every arm that `where` and `population` keep."""
    source = specification.source
    plan = specification.plan
    subjects = Subjects(
        source.frame,
        id=_id_column(source),
        one_row_each=source.layout in ("wide", "hce"),
        baseline=source.subjects,
        origin=source.origin,
        date_order=source.date_order,
        time_unit=source.time_unit,
    )
    for name, values in source.where.items():
        _keep_matching(subjects, name, values)
    if source.layout == "wide" and source.visits is not None and source.visits.frame.equals(source.frame):
        subjects.allow_several_rows()
    if subjects.one_row_each:
        subjects.require_one_row_each()
    if plan.population is not None:
        _keep_population(subjects, plan.population, rows_stand_alone=source.layout in ("adtte", "long"))
    if subjects.id is None:
        question_repeated_ids(subjects, str(plan.arm), (plan.matched, plan.cluster))
    return subjects


def _id_column(source: DataSource) -> str | None:
    assert not isinstance(source.id, tuple), "several columns are joined by `with_one_id`"
    if source.id:
        return source.id
    return "USUBJID" if source.layout == "adtte" else None


def _keep_population(subjects: Subjects, flag: str, rows_stand_alone: bool) -> None:
    """Where `rows_stand_alone`, as in ADTTE, a flag on some of a subject's rows keeps just those."""
    remedy = "A population flag must be Y, N or empty."
    if not subjects.row_each and not subjects.in_baseline(flag) and find_name(flag, subjects.rows.columns) is not None:
        by_row = column_of(subjects.rows, flag)
        flagged = by_row.truth(remedy) == 1
        count = np.bincount(subjects.owner[flagged], minlength=len(subjects))
        unflagged = ~flagged & (count > 0)[subjects.owner]
        # An event list may give a subject's columns on one of their rows only.
        stated_once = count.max() <= 1 and not _RECORD_FLAG.fullmatch(by_row.name)
        if rows_stand_alone:
            subjects.drop_rows(unflagged, f"not flagged in '{by_row.name}'")
        elif not stated_once:
            choices = "Flag all of a subject's rows alike, or delete the rows that should not be analysed."
            by_row.reject(unflagged, "flags some of a subject's rows but not those", choices)
    column = subjects.column(flag)
    inside = column.truth(remedy) == 1
    if not inside.any():
        raise InputError(f"Nobody is in the population '{column.name}'. Check the flag.")
    subjects.keep(inside, f"outside the population '{column.name}'")


def keep_arms(subjects: Subjects, arm: str, treatment: object, control: object) -> Bools:
    """Leave out other arms, and return who is treated."""
    column = _arms(subjects, arm)
    arms = {"treatment arm": as_codes(treatment), "control arm": as_codes(control)}
    if shared := set(arms["treatment arm"]) & set(arms["control arm"]):
        raise InputError(f"The treatment and control arms are both {quoted(sorted(shared))}. Name two arms.")
    codes = column.codes()
    members = []
    for role, values in arms.items():
        members.append(column.matches(values, role))
        for value in values:
            if value not in codes or not value:
                hint = suggestion(value, sorted(set(codes) - {""}))
                raise InputError(f"Column '{column.name}' has nobody in the {role} '{value}'. {hint}")
    named = [value for values in arms.values() for value in values]
    for code, words in (typo for value in named for typo in column.likely_typos(value).items()):
        if code not in named:
            subjects.warn("likely_typo", f"{words} but is left out. Check it.")
    inside = members[0] | members[1]
    others = [f"'{code}'" if code else "empty" for code in sorted(set(codes[~inside]))]
    subjects.keep(inside, f"in neither arm ('{column.name}' is {listing(others)})")
    limits.require_few_subjects(len(subjects))
    return members[0][inside]


def _arms(subjects: Subjects, name: str) -> Column:
    """The arm column. If only the rows have it, a subject with no rows needs an arm from the subjects table."""
    column = subjects.column(name)
    rowless = ~subjects.among(subjects.owner)
    if subjects.in_baseline(name) or not rowless.any():
        return column
    whom = f"{counted(int(rowless.sum()), 'subject')} of the subjects table with no rows, and so no '{column.name}',"
    # ADSL names the first period's treatment: TRTP is TRT01P there, and TRTAN is TRT01AN.
    in_adsl = re.sub(r"^TRT([PA]N?)$", r"TRT01\1", column.name.upper())
    if subjects.in_baseline(in_adsl):
        planned = subjects.column(in_adsl)
        if (planned.codes() == column.codes())[~column.empty()].all():
            subjects.notes.append(f"The arm of {whom} is taken from '{planned.name}'.")
            return column.holding(planned.cells)
    subjects.warn(
        "subjects_left_out",
        f"Left out {whom} which biases the result if they were randomised. Take the arm from a column of the "
        "subjects table, such as TRT01P, or exclude them with `population`.",
    )
    return column


def _keep_matching(subjects: Subjects, name: str, values: tuple[str, ...]) -> None:
    """A column of the subjects table picks subjects. Any other picks rows, and so those who have none besides."""
    if subjects.in_baseline(name):
        column = subjects.column(name)
        return subjects.keep(matching(column, values, "the subjects table"), in_words(column, values))
    if find_name(name, subjects.rows.columns) is None:
        raise InputError(f"The data have no column '{name}' for `where`. {suggestion(name, subjects.names)}")
    column = column_of(subjects.rows, name)
    kept = matching(column, values, "the data")
    why = in_words(column, values)
    emptied = subjects.among(subjects.owner) & ~subjects.among(subjects.owner[kept])
    in_part = ~kept & ~emptied[subjects.owner]
    if subjects.baseline is not None and not subjects.one_row_each:
        if emptied.any() and not in_part.any():
            subjects.warn(
                "subjects_left_out",
                f"`where` drops every row of {subjects.where(emptied)} by '{column.name}', but they stay in the trial, "
                "without those records. To leave them out, put that column in the subjects table.",
            )
        if count := int((~kept).sum()):
            subjects.left_out["rows"] += count
            stay = f" {counted(int(emptied.sum()), 'subject')} with no other row stay in the trial."
            subjects.notes.append(f"Left out {counted(count, 'row')} {why}.{stay if emptied.any() else ''}")
            subjects.rows, subjects.owner = subjects.rows[kept], subjects.owner[kept]
        return None
    if emptied.any() and in_part.any():
        subjects.warn(
            "subjects_left_out",
            f"`where` picks among a subject's rows by '{column.name}', and leaves none for {subjects.where(emptied)}, "
            "who are left out. That biases the result if they were randomised. Name a table of all `subjects`.",
        )
    subjects.drop_rows(in_part, why)
    return subjects.keep(~emptied, why)
