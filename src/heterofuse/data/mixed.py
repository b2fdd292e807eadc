"""Split one table of mixed columns into blocks of one kind each."""

from __future__ import annotations

import numpy as np
import pandas as pd

from heterofuse.data.columns import column_to_numbers
from heterofuse.errors import DataError


def split_by_type(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Sort a table's columns into the blocks ``continuous``, ``binary`` and ``counts``, leaving out any that is empty.

    Binary columns hold 0 and 1, booleans or two labels; counts hold other whole numbers of at least 0. So a
    measurement rounded to whole numbers, such as an age, lands among the counts: move it if that is wrong.

    Examples
    --------
    >>> table = pd.DataFrame({"weight": [61.5, 80.2], "sex": ["f", "m"], "visits": [0, 3]})
    >>> {name: list(block) for name, block in split_by_type(table).items()}
    {'continuous': ['weight'], 'binary': ['sex'], 'counts': ['visits']}
    """
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"split_by_type takes a frame, not a {type(table).__name__}. Read a file with hf.read_table().")
    kinds: dict[str, list[int]] = {"continuous": [], "binary": [], "counts": []}
    for position, (_, column) in enumerate(table.items()):
        values = column_to_numbers("table", column)[0]
        values = values[~np.isnan(values)]
        whole = len(values) and (values >= 0).all() and (values == np.floor(values)).all()
        kinds["continuous" if not whole else "binary" if values.max() <= 1 else "counts"].append(position)
    return {name: table.iloc[:, positions] for name, positions in kinds.items() if positions}
