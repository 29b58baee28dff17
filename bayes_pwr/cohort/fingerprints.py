"""Hashes of a group's outcomes, by which the same subjects are known under another plan."""

import hashlib
from collections.abc import Sequence

import numpy as np

from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EndpointData, EventTime

# Other subjects may by chance have the same few values, such as so many responders.
_TELLING_VALUES = 10


def fingerprints(cohort: Cohort, members: Bools) -> tuple[str, ...]:
    """Of all these subjects' outcomes together, and then of each outcome that is varied enough to tell alone.

    Covariates, strata, the order of the layers and that of the rows play no part.
    """
    outcomes = [np.sort(_recorded(endpoint)[members]) for endpoint in cohort.endpoint_data]
    each = [_hash(values.tobytes()) for values in outcomes]
    telling = [one for one, values in zip(each, outcomes, strict=True) if len(np.unique(values)) >= _TELLING_VALUES]
    return (_hash("".join(sorted(each)).encode()), *telling)


def overlap(one: Sequence[str], other: Sequence[str]) -> bool:
    """Whether two groups' fingerprints agree anywhere."""
    return bool(set(one) & set(other))


def _recorded(endpoint: EndpointData) -> Floats:
    value = (
        np.where(endpoint.event, endpoint.value, -endpoint.value) if isinstance(endpoint, EventTime) else endpoint.value
    )
    return (np.nan_to_num(value, nan=np.inf, posinf=np.inf, neginf=-np.inf) + 0.0).astype("<f4")


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
