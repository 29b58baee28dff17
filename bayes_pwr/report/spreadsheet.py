"""Tables as CSV files that a spreadsheet opens safely."""

import pandas as pd


def to_csv(table: pd.DataFrame) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    table = table.reset_index() if any(table.index.names) else table

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

    # The byte-order mark makes Excel read UTF-8.
    return table.map(as_text).to_csv(index=False).encode("utf-8-sig")
