"""Parquet files."""

from pathlib import Path

import pandas as pd

from bayes_pwr.io.binary import library
from bayes_pwr.trial.frames import ORDER_LOST


def read_parquet(path: Path) -> pd.DataFrame:
    table = library("pyarrow.parquet", "parquet", path).read_table(path)
    frame = table.to_pandas(integer_object_nulls=True)
    if any(name and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    # Categories that are not text come back as plain values; only the writer's metadata says what they were.
    order_lost = {}
    for column in (table.schema.pandas_metadata or {}).get("columns", ()):
        name = column["name"]
        if column["pandas_type"] == "categorical" and name in frame and frame[name].dtype != "category":
            frame[name] = frame[name].astype("category")
            if column["metadata"]["ordered"]:
                order_lost[name] = True
    frame.attrs = frame.attrs | {ORDER_LOST: order_lost}
    return frame
