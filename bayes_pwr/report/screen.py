"""A result on the terminal: one screen, some sections, or all of them."""

import sys
from collections.abc import Sequence

from bayes_pwr.errors import counted
from bayes_pwr.monitoring.result import Interim
from bayes_pwr.report import answer, frame_sections, result_sections, terminal
from bayes_pwr.report.section import Section, headline, notes_section
from bayes_pwr.results.result import Result, as_printed
from bayes_pwr.results.wording import of_look, priors_in_words

# What `--show` takes, and the sections that each name stands for.
GROUPS = {
    "arms": ("composite", "events", "scores"),
    "data": ("coarsening", "visits", "reasons"),
    "totals": ("totals", "benefit", "tests", "adjustment"),
    "layers": ("layers",),
    "strata": ("strata",),
    "subgroups": ("subgroups",),
    "borrowing": ("prior", "earlier_trials", "external"),
    "models": ("effects", "variance", "model_priors", "diagnostics"),
    "sensitivity": ("sensitivity",),
    "notes": ("notes",),
}


def _sections(result: Result) -> list[tuple[str, Section]]:
    sections = list(result_sections.of_result(result))
    sections += [("sensitivity", part) for one in result.analyses for part in frame_sections.of_sensitivity(one)]
    return sections + ([("notes", notes_section(result.notes))] if result.notes else [])


def show_in_full(result: Result, warned: Sequence[str] = ()) -> None:
    """Print every section of a result, and the warnings that are not among those already `warned` of."""
    result = as_printed(result)
    terminal.say(headline(result.estimate.trial))
    for _, section in _sections(result):
        terminal.show(section)
    terminal.say("")
    terminal.say(result.interpretation, "bold")
    for line in priors_in_words(result.estimate, result.intervals):
        terminal.say(line)
    for line in of_look(result.estimate) if isinstance(result, Interim) else ():
        terminal.say(line, "bold")
    terminal.warn(result_sections.warnings_of(result), warned)


def show_briefly(result: Result, groups: Sequence[str] = (), warned: Sequence[str] = ()) -> None:
    """The answer and the warnings; then the named groups of sections, or else what fits on one screen."""
    result = as_printed(result)
    first, *rest = answer.answer(result)
    terminal.say(first, "bold")
    for line in rest:
        terminal.say(line)
    terminal.warn(warnings := result_sections.warnings_of(result), warned)
    if warnings and not sys.stdout.isatty():
        terminal.say(f"{counted(len(warnings), 'warning')} went to standard error.")
    left_out = result.estimate.trial.left_out.subjects
    terminal.say(headline(result.estimate.trial) + (f" Left out: {counted(left_out, 'subject')}." if left_out else ""))
    sections = _sections(result)
    present = [group for group, names in GROUPS.items() if any(name in names for name, _ in sections)]
    if not groups:
        for section in answer.one_screen(result):
            terminal.show(section)
        terminal.say(answer.the_rest(result, present), "dim")
    for group in groups:
        for section in (section for name, section in sections if name in GROUPS[group]):
            terminal.show(section)
        if group not in present:
            terminal.say(f"\nThis result has no {group}.")
