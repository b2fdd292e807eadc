"""Excel workbooks."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from heterofuse._utils.limits import check_dense_size, check_file_size
from heterofuse.errors import DataError
from heterofuse.readers.wide_table import Dialect, tables_from_rows


def read_workbook(path: Path, dialect: Dialect) -> dict[str, pd.DataFrame]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        check_file_size(str(path), sum(item.file_size for item in archive.infolist()))
    workbook = openpyxl.load_workbook(path, data_only=True)
    sheets = [sheet for sheet in workbook.worksheets if sheet.max_row > 1 and sheet.sheet_state == "visible"]
    if dialect.sheet is not None:
        sheets = [sheet for sheet in workbook.worksheets if sheet.title == dialect.sheet]
    if not sheets:
        raise DataError(
            f"{path} has no sheet {repr(dialect.sheet) if dialect.sheet else 'with data'}; "
            f"it has {workbook.sheetnames}."
        )
    tables: dict[str, pd.DataFrame] = {}
    for sheet in sheets:
        source = f"{path}, sheet {sheet.title!r}"
        check_dense_size(source, (sheet.max_row, sheet.max_column), "Delete the stray cells far from the table")
        rows = ((line, [_cell_text(cell) for cell in cells]) for line, cells in enumerate(sheet.iter_rows(), 1))
        found = tables_from_rows(source, rows, "\t", dialect)
        tables |= {name or sheet.title * (len(sheets) > 1): table for name, table in found.items()}
    return tables


def _cell_text(cell: Any) -> str:
    """What a worksheet cell says. A whole number keeps the leading zeros that its format shows."""
    if isinstance(cell.value, int) and not isinstance(cell.value, bool) and re.fullmatch("0+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return "" if cell.value is None else str(cell.value)
