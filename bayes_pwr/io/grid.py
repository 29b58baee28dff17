"""From rows of cells, as in a text file or a worksheet, to a frame: the header, blank rows, ragged rows."""

from collections import Counter

import pandas as pd

from bayes_pwr.columns.cells import as_text, is_number
from bayes_pwr.errors import InputError, counted, listing
from bayes_pwr.io.delimited import Rows


def to_frame(rows: Rows, source: str, place: str, notes: list[str]) -> pd.DataFrame:
    """The table under the header. Its index holds each row's number in the file, under the name `place`."""
    rows = [(number, cells) for number, cells in rows if any(map(_filled, cells))]
    if len(rows) < 2:
        raise InputError(f"{source} has no rows of data under a header.")

    n_titles = _header(rows)
    header_number, header_cells = rows[n_titles]
    if n_titles:
        notes.append(f"{source}: skipped {counted(n_titles, 'title row')} above the header on {place} {header_number}.")
    header = [as_text(cell) if _filled(cell) else "" for cell in header_cells]
    body = rows[n_titles + 1 :]
    # R's write.table gives row names no header cell.
    if all(len(cells) == len(header) + 1 for _, cells in body) and _are_row_names(body):
        header = ["", *header]

    if repeated := _repeated_headers(header, body):
        notes.append(f"{source}: skipped the repeated header on {place} {listing(sorted(repeated))}.")
        body = [(number, cells) for number, cells in body if number not in repeated]
    _require_even_rows(header, body, source, place)

    index = pd.Index([number for number, _ in body], name=place)
    width = len(header)
    frame = pd.DataFrame([(cells + [""] * width)[:width] for _, cells in body], index=index, dtype=object)
    kept = [k for k in frame.columns if header[k] or any(map(_filled, frame[k]))]
    return frame[kept].set_axis([header[k] or f"column {k + 1}" for k in kept], axis=1)


def _repeated_headers(header: list[str], body: Rows) -> set[int]:
    """The numbers of the rows that are the header again, as where files were joined."""
    # One cell rules out nearly every row, which is much quicker than comparing them all.
    first = next(k for k, name in enumerate(header) if name)
    return {
        number
        for number, cells in body
        if len(cells) > first and as_text(cells[first]) == header[first] and list(map(as_text, cells)) == header
    }


def _require_even_rows(header: list[str], body: Rows, source: str, place: str) -> None:
    named = max(k for k, name in enumerate(header) if name) + 1
    ragged = [number for number, cells in body if len(cells) < named or any(map(_filled, cells[len(header) :]))]
    if ragged:
        raise InputError(
            f"{source}: the header has {named} columns, but {place} {listing(ragged)} has more or fewer. "
            "Complete or delete such rows, and quote any cell that holds the delimiter."
        )


def _filled(cell: object) -> bool:
    return cell is not None and (not isinstance(cell, str) or bool(cell.strip()))


def _header(rows: Rows) -> int:
    """The first row that is about as full as the table, unless a fuller row of words follows it."""
    sizes = [sum(map(_filled, cells)) for _, cells in rows[:200]]
    width = Counter(len(cells) for _, cells in rows[:200]).most_common(1)[0][0]
    for k in range(len(sizes) - 1):
        words_next = not any(is_number(as_text(cell).replace(",", ".")) for cell in rows[k + 1][1])
        wide_enough = sizes[k] > max(sizes) / 2 and len(rows[k][1]) >= min(width - 1, max(sizes))
        if wide_enough and not (words_next and sizes[k + 1] > sizes[k]):
            return k
    return 0


def _are_row_names(body: Rows) -> bool:
    return len({cells[0] for _, cells in body}) == len(body) and any(_filled(cells[-1]) for _, cells in body)
