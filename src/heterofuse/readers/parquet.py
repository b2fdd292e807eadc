"""Parquet files."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from heterofuse._utils.limits import check_dense_size
from heterofuse.errors import DataError
from heterofuse.readers.long_table import from_long, long_positions
from heterofuse.readers.raw_table import Dialect


def read_parquet(path: Path, dialect: Dialect) -> dict[str, pd.DataFrame]:
    if path.is_file():
        from pyarrow import parquet

        shape = parquet.read_metadata(path)
        check_dense_size(str(path), (shape.num_rows, shape.num_columns), "Save it as a sparse .h5ad file")
    frame = pd.read_parquet(path)
    if long_positions(list(frame.columns)):
        return {name: _text_ids(table) for name, table in from_long(frame, str(path)).items()}
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        first = frame.iloc[:, 0]
        is_id = first.dtype.kind not in "biuf" or re.fullmatch(
            r"(.*[_ ])?(id|sample|index)", str(first.name), re.IGNORECASE
        )
        if not is_id:
            raise DataError(
                f"{path} has no sample ids. Save them as the index, or as a first column of text or named 'id'."
            )
        frame = frame.set_index(frame.columns[0])
    return {"": _text_ids(frame)}


def _text_ids(frame: pd.DataFrame) -> pd.DataFrame:
    """Ids from files are text, so that they match those of other formats."""
    return frame if frame.index.nlevels > 1 else frame.set_axis(frame.index.map(str, na_action="ignore"), axis=0)
