"""A header and rows of cells as a frame."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from heterofuse._utils.aliases import Array
from heterofuse._utils.limits import check_dense_size
from heterofuse.errors import DataError, DataWarning, warn
from heterofuse.readers.delimited import Row
from heterofuse.readers.header import Grid, find_grid
from heterofuse.readers.long_table import long_frames, long_positions
from heterofuse.readers.numbers import MISSING, NumberReader, unguard

SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "mean", "average")


def wide_frame(grid: Grid, numbers: NumberReader, allow_text: bool, as_text: Collection[str]) -> pd.DataFrame:
    """The table, with its first column as text ids. Columns that hold text keep it, if that is allowed."""
    rows: list[Array] = []
    ids, lines = [], []
    texts: dict[int, dict[int, str]] = {}
    raw: list[list[str]] = []
    kept_as_text = [column for column, name in enumerate(grid.header[1:]) if name in as_text]
    for line, (name, *cells) in grid.body:
        if not name.strip():
            raise DataError(f"{numbers.source}, line {line} has no id in its first column. Name the row or remove it.")
        # Set aside before the numbers are read, since a code such as 1.234 says nothing of the decimal mark.
        verbatim = {column: cells[column].strip() for column in kept_as_text}
        values, found = numbers.read(
            line, ["" if c in verbatim else cell for c, cell in enumerate(cells)] if verbatim else cells
        )
        found |= {column: text for column, text in verbatim.items() if text.lower() not in MISSING}
        for column, text in found.items():
            texts.setdefault(column, {})[len(rows)] = text
        ids.append(unguard(name.strip()))
        rows.append(values)
        lines.append(line)
        if allow_text:
            raw.append(cells)
        check_dense_size(numbers.source, (len(rows), len(cells)), "Save it as a sparse .h5ad file")
    if not rows:
        raise DataError(f"{numbers.source} has a header but no rows.")
    if ids[-1].lower().rstrip(":") in SUMMARY_ROWS:
        warn(
            f"{numbers.source}, line {lines[-1]}: {ids[-1]!r} is read as data. Remove it if it is a summary.",
            DataWarning,
        )
    frame = pd.DataFrame(np.array(rows), pd.Index(ids, name=grid.header[0] or None), grid.header[1:], copy=False)
    for column, found in texts.items():
        has_numbers = frame.iloc[:, column].notna().any()
        if not allow_text and (has_numbers or len(set(found.values())) > 2):
            row, text = next(iter(found.items()))
            remedy = (
                "Correct it, or leave the cell empty if it is missing."
                if has_numbers
                else "Remove the column, or make it a covariate."
            )
            raise DataError(
                f"{numbers.source}, line {lines[row]}: "
                f"row {ids[row]!r}, column {frame.columns[column]!r} holds the text "
                f"{text!r}, not a number. {remedy}"
            )
        known = frame.iloc[:, column].notna().to_numpy()
        words = [raw[row][column].strip() if known[row] else found.get(row) for row in range(len(ids))]
        frame.isetitem(column, pd.array(words, dtype=object))
    numbers.finish()
    return frame


@dataclass(frozen=True)
class Dialect:
    """How to read text and worksheets. What is None is detected. The columns ``as_text`` stay as written."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    allow_text: bool = False
    as_text: Collection[str] = ()


def tables_from_rows(source: str, rows: Iterable[Row], separator: str, dialect: Dialect) -> dict[str, pd.DataFrame]:
    grid, numbers = find_grid(source, rows), NumberReader(source, separator, dialect.decimal)
    if positions := long_positions(grid.header):
        return long_frames(grid, numbers, positions)
    return {"": wide_frame(grid, numbers, dialect.allow_text, dialect.as_text)}
