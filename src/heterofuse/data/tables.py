"""A header and rows of cells as frames: one wide table, or the views of MOFA's long table."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from heterofuse._typing import Array
from heterofuse.data.cells import NumberReader, unguard
from heterofuse.data.grid import Grid
from heterofuse.data.limits import check_dense_size
from heterofuse.errors import DataError, DataWarning

SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "mean", "average")
LONG_COLUMNS = ("sample", "feature", "view", "value")


def long_positions(header: Sequence[Any]) -> list[int] | None:
    """Where the sample, feature, view and value are, if this is a long table."""
    names = [str(name).strip().lower() for name in header]
    return [names.index(name) for name in LONG_COLUMNS] if set(LONG_COLUMNS) <= set(names) else None


def wide_frame(grid: Grid, numbers: NumberReader, *, allow_text: bool) -> pd.DataFrame:
    """The table, with its first column as text ids. Columns that hold text keep it, if that is allowed."""
    rows: list[Array] = []
    ids, lines = [], []
    texts: dict[int, dict[int, str]] = {}
    raw: list[list[str]] = []
    for line, (name, *cells) in grid.body:
        if not name.strip():
            raise DataError(f"{numbers.source}, line {line} has no id in its first column. Name the row or remove it.")
        values, found = numbers.read(line, cells)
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
        warnings.warn(
            f"{numbers.source}, line {lines[-1]}: {ids[-1]!r} is read as data. Remove it if it is a summary.",
            DataWarning,
            2,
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


def long_frames(grid: Grid, numbers: NumberReader, positions: list[int]) -> dict[str, pd.DataFrame]:
    """The views of a long table in a text file or a worksheet."""
    records = []
    for line, cells in grid.body:
        *names, value = (cells[position].strip() for position in positions)
        parsed, text = numbers.read(line, [value])
        if text or "" in names:
            fault = f"the value {value!r} is not a number" if text else f"the {LONG_COLUMNS[names.index('')]} is empty"
            raise DataError(f"{numbers.source}, line {line}: {fault}. Correct the line or remove it.")
        records.append((*map(unguard, names), parsed[0]))
    numbers.finish()
    return from_long(pd.DataFrame(records, columns=LONG_COLUMNS), numbers.source)


def from_long(table: pd.DataFrame, source: str = "The long table") -> dict[str, pd.DataFrame]:
    """Split MOFA's long table into one frame for each view, keeping samples and features in order of appearance.

    Parameters
    ----------
    table : DataFrame
        With the columns sample, feature, view and value. A cell that has no row is missing.
    """
    positions = long_positions(list(table.columns))
    if positions is None:
        raise DataError(f"{source} needs the columns {list(LONG_COLUMNS)}, and has {list(table.columns)}.")
    table = table.iloc[:, positions].set_axis(LONG_COLUMNS, axis=1)
    keys = table[list(LONG_COLUMNS[:3])]
    for fault, rows in (
        ("lacks a sample, feature or view", keys.isna().any(axis=1)),
        ("is a duplicate", keys.duplicated()),
    ):
        if rows.any():
            sample, feature, view = keys[rows].iloc[0]
            raise DataError(
                f"{source}: the row of view {view!r}, sample {sample!r}, feature {feature!r} {fault}. "
                "Correct it or remove it."
            )
    frames = {}
    for view, rows in table.groupby("view", sort=False, observed=True):
        samples, features = (pd.Index(list(rows[key].unique()), name=key) for key in LONG_COLUMNS[:2])
        check_dense_size(f"View {view!r}", (len(samples), len(features)))
        frames[str(view)] = rows.pivot(index="sample", columns="feature", values="value").reindex(
            index=samples, columns=features
        )
    return frames
