"""MOFA's long table, with a row for each cell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from heterofuse._utils.limits import check_dense_size
from heterofuse.errors import DataError
from heterofuse.readers.numbers import Kind, unguard
from heterofuse.readers.raw_table import RawTable

LONG_COLUMNS = ("sample", "feature", "view", "value")


def long_positions(header: Sequence[Any]) -> list[int] | None:
    """Where the sample, feature, view and value are, if this is a long table."""
    names = [str(name).strip().lower() for name in header]
    return [names.index(name) for name in LONG_COLUMNS] if set(LONG_COLUMNS) <= set(names) else None


def long_frames(table: RawTable, positions: list[int]) -> dict[str, pd.DataFrame]:
    """The views of a long table in a text file or a worksheet."""
    keys = [[unguard(text) for text in table.text(position)] for position in positions[:3]]
    faults = {f"the {name} is empty": np.array(own) == "" for name, own in zip(LONG_COLUMNS, keys, strict=False)}
    faults["the value {!r} is not a number"] = table.cells.kinds[:, positions[3]] == Kind.TEXT
    for fault, rows in faults.items():
        if rows.any():
            said = fault.format(*table.cells.text([rows.argmax()], positions[3]))
            raise DataError(
                f"{table.source}, line {table.cells.lines[rows.argmax()]}: {said}. Correct the line or remove it."
            )
    values = table.cells.numbers(table.source, table.rows, np.array(positions[3:]), table.decimal, table.separator)
    return from_long(pd.DataFrame(dict(zip(LONG_COLUMNS, [*keys, values[:, 0]], strict=True))), table.source)


def from_long(table: pd.DataFrame, source: str = "The long table") -> dict[str, pd.DataFrame]:
    """Split MOFA's long table into one frame for each view, keeping samples and features in order of appearance.

    Parameters
    ----------
    table : DataFrame
        With the columns sample, feature, view and value. A cell that has no row is missing.
    source : str, default "The long table"
        What error messages call the table.

    Returns
    -------
    dict
        A frame for each view.

    Examples
    --------
    >>> import pandas as pd
    >>> import heterofuse as hf
    >>> table = pd.DataFrame({"sample": ["a", "b"], "feature": "TP53", "view": "rna", "value": [1.5, 2.0]})
    >>> hf.from_long(table)["rna"].shape
    (2, 1)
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
