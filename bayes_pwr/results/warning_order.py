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
_BAD_FIT_OF_A_RERUN = ": BAD FIT:"
# As `Caution.within` writes a rerun's place, such as "Variant 'x': ". A saved result has only the text.
_PLACE = re.compile(r"((?:Variant '.*?'|Discount [^:]+|Horizon [^:]+)): (.*)", re.S)


def in_order(own: Iterable[Caution], of_reruns: Iterable[Caution] = ()) -> list[Caution]:
    """The main analysis's warnings by weight, and then those of its sensitivity analyses."""
    own = list(dict.fromkeys(own))
    others = [caution for caution in dict.fromkeys(of_reruns) if caution not in own]
    return [*sorted(_bad_fits_merged(own), key=_rank), *sorted(_bad_fits_merged(_alike_merged(others)), key=_rank)]


def _rank(caution: Caution) -> int:
    return _WEIGHTIEST.index(caution.code) if caution.code in _WEIGHTIEST else len(_WEIGHTIEST)


def _alike_merged(cautions: Iterable[Caution]) -> list[Caution]:
    """Reruns that give the same words share one warning."""
    by_cause: dict[tuple[str, str], list[Caution]] = {}
    for caution in cautions:
        words = found[2] if (found := _PLACE.fullmatch(caution)) else caution
        by_cause.setdefault((caution.code, words), []).append(caution)

    merged = []
    for (code, words), alike in by_cause.items():
        places = [found[1] for caution in alike if (found := _PLACE.fullmatch(caution))]
        merged += alike if len(places) < 2 else [Caution(code, f"{listing(places, 20)}: {words}")]
    return merged


def _bad_fits_merged(cautions: list[Caution]) -> list[Caution]:
    """Reruns of any kind that sampled poorly share one warning. The main analysis's own has no place, and stays."""
    of_reruns = [caution for caution in cautions if caution.code == "bad_fit" and _BAD_FIT_OF_A_RERUN in caution]
    if len(of_reruns) < 2:
        return cautions
    places = dict.fromkeys(caution.rpartition(_BAD_FIT_OF_A_RERUN)[0] for caution in of_reruns)
    words = "the sampler failed its checks. Do not report these results. Raise `draws` and `tune`."
    merged = Caution("bad_fit", f"{listing(places, 40)}{_BAD_FIT_OF_A_RERUN} {words}")
    return [*(caution for caution in cautions if caution not in of_reruns), merged]
