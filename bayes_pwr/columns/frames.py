"""Any library's data frame as a pandas one, and any storage of a column as a plain one."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr.columns.round_off import as_typed
from bayes_pwr.errors import InputError

# Keys of a frame's attrs, under which a file reader leaves its notes on the file, and on single columns:
# the unit of a duration that is now in days; text that is now numbers; categories whose order the file lost;
# the labels of values.
READING_NOTES = "bayes_pwr_notes"
DURATION_UNITS = "bayes_pwr_duration_units"
STORED_AS_TEXT = "bayes_pwr_stored_as_text"
ORDER_LOST = "bayes_pwr_order_lost"
VALUE_LABELS = "bayes_pwr_value_labels"


def own_copy(frame: Any) -> pd.DataFrame:
    """A pandas copy of a user's frame, which must have rows."""
    if not isinstance(frame, pd.DataFrame):
        frame = _from_other_library(frame)
    if frame.empty:
        raise InputError("The data have no rows.")
    return frame.copy()


def plain(cells: pd.Series) -> pd.Series:
    """The cells in pandas' own types, with NaN as empty and single-precision decimals as they were typed."""
    if isinstance(cells.dtype, pd.ArrowDtype):
        import pyarrow

        cells = pyarrow.array(cells).to_pandas(integer_object_nulls=True).set_axis(cells.index)
    if cells.dtype == object and pd.api.types.infer_dtype(cells) in ("floating", "timedelta"):
        cells = pd.Series(cells.where(cells.notna(), None).tolist(), index=cells.index)
    if pd.api.types.is_float_dtype(cells):
        return pd.Series(as_typed(cells.to_numpy(dtype=float, na_value=np.nan)), index=cells.index)
    return cells


def _from_other_library(frame: Any) -> pd.DataFrame:
    if type(frame).__name__ == "LazyFrame":
        frame = frame.collect()
    try:
        converted = frame.to_pandas() if hasattr(frame, "to_pandas") else None
    except ImportError as error:
        raise InputError("Reading a Polars frame needs pyarrow. Install it with: pip install pyarrow.") from error
    if not isinstance(converted, pd.DataFrame):
        raise InputError(f"The data must be a pandas or Polars DataFrame, not {type(frame).__name__}. See read_table.")
    return converted
