"""One reader for every data file."""

import os
from pathlib import Path

import pandas as pd

from bayes_pwr import limits
from bayes_pwr.columns.frames import READING_NOTES, STORED_AS_TEXT
from bayes_pwr.errors import InputError, require_choice
from bayes_pwr.files import file_errors
from bayes_pwr.io import dataset_json, delimited, grid, parquet, r_files, sas, stata_spss, values, workbook
from bayes_pwr.io.missing_codes import MISSING, ListedCodes, Missing, without_number_codes

_WORKBOOK = (".xlsx", ".xlsm")
_PARQUET = (".parquet", ".pq")
_SAS = (".xpt", ".sas7bdat")
_R = (".rda", ".rdata", ".rds")
_UNREADABLE = (".xls", ".ods", ".por", ".zip", ".gz")
BINARY_SUFFIXES = (*_WORKBOOK, *_PARQUET, *_SAS, *_R, *stata_spss.SUFFIXES, *dataset_json.SUFFIXES)


def read_table(
    path: str | Path,
    *,
    table: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Missing = MISSING,
) -> pd.DataFrame:
    """Read a table of text, or an xlsx, Parquet, SAS, R, Stata, SPSS or CDISC Dataset-JSON file.

    Parameters
    ----------
    path : str or Path
        The file. Its extension says what kind it is.
    table : str, optional
        The sheet of a workbook, or the data set of an rda or xpt file, if there are several.
    encoding, decimal : str, optional
        These are needed only where the file does not show them.
    missing : list or dict
        The texts and numbers, besides an empty cell, that mean missing. A mapping from columns to such lists adds to
        the usual texts, in those columns alone.

    Returns
    -------
    DataFrame
        Its index holds the file's own line or row numbers, so that errors point into the file.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    listed = ListedCodes.of(missing)
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    _require_readable(path)

    notes: list[str] = []
    try:
        frame, delimiter = _read_cells(path, table, encoding, notes)
    except InputError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"Cannot read {path.name} as a {suffix or 'text'} file: {error}. Export it again.") from error
    if frame.empty:
        raise InputError(f"{path.name} has no rows of data.")

    if suffix in dataset_json.SUFFIXES:
        decimal = "."
    read = values.interpret(frame, decimal, listed, dot_is_usual=delimiter != ";")
    read.attrs = frame.attrs
    read = without_number_codes(read, listed, path, notes)
    read.attrs[READING_NOTES] = tuple(notes)
    if suffix in BINARY_SUFFIXES and suffix not in _WORKBOOK:
        read.attrs[STORED_AS_TEXT] = {
            name: True
            for k, name in enumerate(read.columns)
            if read.dtypes.iloc[k].kind == "f" and pd.api.types.infer_dtype(frame.iloc[:, k]) == "string"
        }
    return read


def _require_readable(path: Path) -> None:
    with file_errors("read", path):
        if not path.is_file():
            raise InputError(f"There is no data file {path}. A path in a plan is relative to the plan's folder.")
        with path.open("rb") as stream:
            size = stream.seek(0, os.SEEK_END)
    limits.require_within(f"bytes in {path.name}", size, limits.FILE_BYTES, "Keep only the columns needed.")
    suffix = path.suffix.lower()
    if suffix in _UNREADABLE:
        raise InputError(f"{suffix} files cannot be read. Save or unpack {path.name} as CSV or xlsx.")


def _read_cells(
    path: Path, table: str | None, encoding: str | None, notes: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """The cells as the file has them, and a text file's delimiter."""
    suffix = path.suffix.lower()
    if suffix not in BINARY_SUFFIXES:
        rows, delimiter = delimited.read_rows(path, encoding, notes)
        return grid.to_frame(rows, path.name, "line", notes), delimiter
    if suffix in _WORKBOOK:
        return grid.to_frame(workbook.read_workbook(path, table, notes), path.name, "row", notes), None

    if suffix in _PARQUET:
        frame = parquet.read_parquet(path, notes)
    elif suffix in _SAS:
        frame = sas.read_sas(path, table, encoding, notes)
    elif suffix in stata_spss.SUFFIXES:
        frame = stata_spss.read_stata_or_spss(path, encoding, notes)
    elif suffix in _R:
        frame = r_files.read_r(path, table, encoding, notes)
    else:
        frame = dataset_json.read_dataset_json(path, table, encoding, notes)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row")), None
