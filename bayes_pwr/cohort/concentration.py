"""What a pseudo-subject counts for. A plan is checked against this without loading any compiled code."""

from bayes_pwr.errors import InputError, require_number

DEFAULT_CONCENTRATION = 0.5
_MOST_CONCENTRATION = 10


def require_concentration(concentration: float) -> None:
    """Refuse a value of `pseudo_subjects` that is negative, or so large that it is surely a mistake."""
    require_number("`pseudo_subjects`", concentration)
    if not 0 <= concentration <= _MOST_CONCENTRATION:
        meaning = f"It is what each pseudo-subject counts for: {DEFAULT_CONCENTRATION} by default, and 0 for none."
        raise InputError(f"`pseudo_subjects` must be from 0 to {_MOST_CONCENTRATION}, not {concentration}. {meaning}")
