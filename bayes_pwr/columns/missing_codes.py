"""Values that look like codes for "missing", though nothing declares them."""

import re
from collections.abc import Iterator

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.columns.cells import Column, as_code, as_text, is_number
from bayes_pwr.errors import Caution

_UNKNOWN = re.compile(
    r"\?+|unk|[un]k|n[./]?[ad]\.?|(.* )?(unknown|missing|refused|unavailable|declined)( .*)?|don'?t know|do not know"
    r"|no (data|answer|response recorded|information)"
    r"|not (done|known|assessed|available|applicable|answered|asked|collected|evaluable|evaluated|measured|performed"
    r"|recorded|reported|stated)( .*)?",
    re.I,
)
# Such as 99, -999, 998, 888 and 99.9; and the single digits that questionnaires use.
_USUAL_CODE = re.compile(r"-?(9{2,}(\.9+)?|9+[78]|8{2,}|7{2,})|-[1789]|9")
# Follow-up may well end for everybody on day 98.
_USUAL_CODE_OF_A_TIME = re.compile(r"9{3,}|8{4,}")
_A_PILE = 3
# A pile this far beyond the other values, as a share of their range, is no tail of theirs.
_GAP_BESIDE_A_PILE = 0.25
_VALUES_OF_A_SCALE = 10


def means_unknown(text: str) -> bool:
    """Whether a value, or its label, says that nothing is known."""
    return _UNKNOWN.fullmatch(text.replace("’", "'").replace("_", " ")) is not None


def is_usual_code(code: str) -> bool:
    """Whether this number is often used for "missing"."""
    return _USUAL_CODE.fullmatch(code) is not None


def suspected_codes(column: Column, values: Floats, are_times: bool = False) -> Iterator[Caution]:
    """A warning for each value that is labelled as unknown, or is a usual code and lies apart from the rest."""
    labels = column.labels
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    suspects = _usual_codes_apart(distinct, counts, _USUAL_CODE_OF_A_TIME if are_times else _USUAL_CODE)
    labelled_unknown = [float(code) for code, label in labels.items() if is_number(code) and means_unknown(label)]
    suspects |= set(distinct[np.isin(distinct, labelled_unknown)])

    rest = distinct[~np.isin(distinct, list(suspects))]
    beside = f", where its other values run from {rest[0]:g} to {rest[-1]:g}" if len(rest) else ""
    for value in sorted(suspects):
        code = as_text(value)
        label = f", labelled '{labels[code]}'," if code in labels else ""
        found = f"Column '{column.name}' has {code}{label} in {column.where(values == value)}"
        remedy = f'leave those cells empty, or give missing = {{ "{column.name}" = [{code}] }} under [data]'
        yield Caution("missing_code", f"{found}{beside}. It is read as a value. If it means missing, {remedy}.")


def _usual_codes_apart(distinct: Floats, counts: Ints, usual: re.Pattern[str]) -> set[float]:
    # Only the few values at either end can lie apart.
    ends = np.unique(np.r_[distinct[:4], distinct[-4:]])
    codes = [value for value in ends if usual.fullmatch(as_code(value))]
    others = distinct[~np.isin(distinct, codes)]
    return {value for value in codes if _lies_apart(value, int(counts[distinct == value][0]), others)}


def _lies_apart(code: float, count: int, others: Floats) -> bool:
    if len(others) < 2:
        return False
    gap = max(others[0] - code, code - others[-1])
    spread = others[-1] - others[0]
    if count < _A_PILE:
        return bool(gap > spread and abs(code) > 9)
    below_a_positive_scale = code < 0 <= others[0] and len(others) >= _VALUES_OF_A_SCALE and gap > 1
    return bool(below_a_positive_scale or gap > max(_GAP_BESIDE_A_PILE * spread, 3))
