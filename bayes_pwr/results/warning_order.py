"""Warnings as a reader meets them: those that can change the conclusion first, and one for each cause."""

import re
from collections.abc import Iterable

from bayes_pwr.errors import Caution, listing

# In order. Any other warning follows these.
_WEIGHTIEST = (
    # The data may not be what the plan takes them for.
    "repeated_ids", "missing_code", "gap_times", "times_at_zero", "unknown_status", "text_values", "imputed_values",
    "delayed_entry", "no_status", "absent_event_code", "constant_score",
    # Another defensible analysis concludes otherwise.
    "prior_conflict", "external_conflict", "prior_counted_twice", "models_disagree", "fit_on_differs",
    # The figures are not yet precise enough.
    "bad_fit", "close_verdict",
)  # fmt: skip
_BAD_FIT = "BAD FIT:"
# As `Caution.within` writes a rerun's place, such as "Variant 'x': " or "Discount 0.5: ".
_PLACE = re.compile(r"((?:Variant '.*?'|Discount [^:]+|Horizon [^:]+)): (.*)", re.S)


def in_order(own: Iterable[Caution], of_reruns: Iterable[Caution] = ()) -> list[Caution]:
    """The main analysis's warnings by weight, and then those of its sensitivity analyses."""
    own = list(dict.fromkeys(own))
    merged = _merged(caution for caution in dict.fromkeys(of_reruns) if caution not in own)
    return [*sorted(own, key=_rank), *sorted(merged, key=_rank)]


def _rank(caution: Caution) -> int:
    return _WEIGHTIEST.index(caution.code) if caution.code in _WEIGHTIEST else len(_WEIGHTIEST)


def _merged(cautions: Iterable[Caution]) -> list[Caution]:
    """Reruns that give the same words, or that all sampled poorly, share one warning."""
    by_cause: dict[tuple[str, str], list[Caution]] = {}
    for caution in cautions:
        words = found[2] if (found := _PLACE.fullmatch(caution)) else caution
        cause = _BAD_FIT if found and words.startswith(_BAD_FIT) else words
        by_cause.setdefault((caution.code, cause), []).append(caution)

    merged = []
    for (code, cause), alike in by_cause.items():
        places = [found[1] for caution in alike if (found := _PLACE.fullmatch(caution))]
        if cause == _BAD_FIT:
            cause += " the sampler failed its checks. Do not report these rows. Raise `draws` and `tune`."
        merged += alike if len(places) < 2 else [Caution(code, f"{listing(dict.fromkeys(places), 20)}: {cause}")]
    return merged
