"""Rows of cells, from text or a worksheet, as a header and a body."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from heterofuse.errors import DataError
from heterofuse.readers.delimited import Row
from heterofuse.readers.numbers import MISSING, is_number, unguard

LOOKAHEAD = 60


@dataclass(frozen=True)
class Grid:
    """``header`` names every column, the ids' included, and each row of ``body`` has a cell for each."""

    header: list[str]
    body: Iterator[Row]


def find_grid(source: str, rows: Iterable[Row]) -> Grid:
    """Skip empty rows, empty margins and a title, and complete a header that R wrote one cell short."""
    filled = (row for row in rows if any(cell.strip() for cell in row[1]))
    head = list(islice(filled, LOOKAHEAD))
    if len(head) < 2:
        raise DataError(f"{source} has no rows of data. It needs a header of feature names, and a row for each sample.")
    width = Counter(len(cells) for _, cells in reversed(head[1:])).most_common(1)[0][0]
    if width < 2:
        raise DataError(f"{source} has one column. It needs ids and values, separated by commas, semicolons or tabs.")
    start = _header_row(head, width)
    if start is None:
        raise DataError(
            f"{source}: no line names the {width} columns; line {head[0][0]} has {len(head[0][1])} cells. "
            "Add a header of feature names, or name the separator (--separator)."
        )
    line, header = head[start][0], [cell.strip() for cell in head[start][1]]
    body = head[start + 1 :]
    if len(header) == width - 1:
        # Either R left out the name of the ids, or every row ends in a separator.
        trailing = not header[0] or not any(cells[-1].strip() for _, cells in body)
        header = [*header, ""] if trailing else ["", *header]
    first = 0
    while not header[first] and not any(cells[first].strip() for _, cells in body if len(cells) > first):
        first += 1
    last = max(position for position, name in enumerate(header) if name) + 1
    header = [unguard(name) for name in header[first:last]]
    _check_header(source, line, header)
    return Grid(header, _body(source, chain(body, filled), first, last))


def _header_row(head: list[Row], width: int) -> int | None:
    """The first row that is as wide as the data and is no title."""
    fullest = max(sum(bool(cell.strip()) for cell in cells) for _, cells in head[1:])
    for position, (_, cells) in enumerate(head[:-1]):
        named = sum(bool(cell.strip()) for cell in cells)
        below = sum(bool(cell.strip()) for cell in head[position + 1][1])
        comment = cells[0].lstrip().startswith("#") and named < fullest
        is_title = named < min(fullest - 1, max(2, fullest / 2)) or (
            named == 1 < below and cells[0].strip() and len(cells) > 1
        )
        if len(cells) >= width - 1 and not comment and not is_title:
            return position
    return None


def _check_header(source: str, line: int, header: list[str]) -> None:
    names = header[1:]
    if "" in names:
        raise DataError(f"{source}, line {line}: column {names.index('') + 2} has no name. Name it or remove it.")
    values = [name for name in names if is_number(name) or name.lower() in MISSING]
    if len(values) == len(names) > 1 and len(set(names)) < len(names):
        raise DataError(f"{source}, line {line} holds values, not names. Add a header of feature names above it.")


def _body(source: str, rows: Iterable[Row], first: int, last: int) -> Iterator[Row]:
    for line, cells in rows:
        if len(cells) < last or any(cell.strip() for cell in cells[last:]):
            raise DataError(
                f"{source}, line {line} has {len(cells)} cells, where the header names {last}. "
                "Give every row a cell for each column, and quote text that holds the separator."
            )
        if first and any(cell.strip() for cell in cells[:first]):
            raise DataError(f"{source}, line {line} has a cell to the left of the table. Remove it.")
        yield line, cells[first:last]
