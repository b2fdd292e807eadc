"""Excel workbooks."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path
from typing import Any

from heterofuse._utils.limits import check_dense_size, check_file_size
from heterofuse.blocks.provenance import noted
from heterofuse.errors import DataError
from heterofuse.readers.header import NoTableError
from heterofuse.readers.numbers import Kind
from heterofuse.readers.raw_table import Dialect, RawTable
from heterofuse.readers.tool_tables import tables_from_rows


def read_workbook(path: Path, dialect: Dialect) -> dict[str, Any]:
    """A table for each visible sheet that has one, or for the sheet that is named."""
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
    found: dict[str, dict[str, Any]] = {}
    skipped: dict[str, DataError] = {}
    for sheet in sheets:
        source = f"{path}, sheet {sheet.title!r}"
        check_dense_size(source, (sheet.max_row, sheet.max_column), "Delete the stray cells far from the table")
        rows = ((line, [_cell_text(cell) for cell in cells]) for line, cells in enumerate(sheet.iter_rows(), 1))
        try:
            found[sheet.title] = tables_from_rows(source, rows, "\t", dialect)
        except NoTableError as error:
            skipped[sheet.title] = error
    if not found:
        raise next(iter(skipped.values()))
    measured = {title: own for title, own in found.items() if any(map(_has_numbers, own.values()))}
    found = measured if measured and not dialect.allow_text else found
    tables = {name or title * (len(found) > 1): table for title, own in found.items() for name, table in own.items()}
    if titles := [sheet.title for sheet in sheets if sheet.title not in found]:
        (name, table), note = next(iter(tables.items())), f"skipped the sheets {titles}, which hold no table of numbers"
        tables[name] = table.noting(note) if isinstance(table, RawTable) else noted(table, [f"{path}: {note}."])
    return tables


def _has_numbers(table: Any) -> bool:
    return not isinstance(table, RawTable) or (table.cells.kinds[:, table.columns] >= Kind.NUMBER).mean() > 0.25


def _cell_text(cell: Any) -> str:
    """What a worksheet cell says. A whole number keeps the leading zeros that its format shows."""
    if isinstance(cell.value, int) and not isinstance(cell.value, bool) and re.fullmatch("0+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return "" if cell.value is None else str(cell.value)
