"""Blocks from files: delimited text, Excel, Parquet, AnnData, MuData and Zarr."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heterofuse.data.atomic import PathLike
from heterofuse.data.block import Block, as_block
from heterofuse.data.cells import NumberReader
from heterofuse.data.grid import find_grid
from heterofuse.data.inputs import Layer, check_block_names
from heterofuse.data.limits import check_dense_size, check_file_size
from heterofuse.data.tables import from_long, long_frames, long_positions, wide_frame
from heterofuse.data.text import Row, read_text, split_rows
from heterofuse.errors import DataError

EXTENSIONS = re.compile(r"(\.(csv|tsv|tab|txt|xlsx|xlsm|parquet|pq|h5ad|h5mu|zarr))?(\.gz)?$", re.IGNORECASE)
UNREADABLE = {
    ".xls": "xlsx or CSV",
    ".ods": "xlsx or CSV",
    ".rds": "CSV",
    ".rdata": "CSV",
    ".zip": "its unpacked files",
}


@dataclass(frozen=True)
class Dialect:
    """How to read text and worksheets. What is None is detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    allow_text: bool = False


def read_blocks(
    paths: PathLike | Iterable[PathLike | tuple[str, PathLike]] | Mapping[str, PathLike],
    *,
    features_in_rows: bool | Collection[str] = False,
    layer: Layer = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> dict[str, Any]:
    """Read files into blocks that ``fit`` takes.

    Parameters
    ----------
    paths : path, paths or mapping
        CSV or TSV (also gzipped), xlsx, Parquet, h5ad, h5mu or Zarr. A table has ids in its first column
        and is named after its file, unless a mapping or a (name, path) pair names it. A MuData file, a long table and a
        workbook of several sheets give a block for each modality, view or sheet.
    features_in_rows : bool or block names
        Which tables to transpose.
    layer : str or mapping, optional
        The layer of each AnnData to use in place of ``X``.
    encoding, separator, decimal : str, optional
        For text files that are ambiguous; otherwise they are detected.
    sheet : str, optional
        The one sheet of a workbook to read.

    Returns
    -------
    dict
        A frame for each block; for sparse or Zarr data, a tuple (matrix, sample ids, feature names).
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    dialect, blocks = Dialect(encoding, separator, decimal, sheet), {}
    listed = [paths] if isinstance(paths, str) or hasattr(paths, "__fspath__") else paths
    named: list[tuple[Any, Any]] = (
        list(listed.items())
        if isinstance(listed, Mapping)
        else [item if isinstance(item, tuple) else (None, item) for item in listed]
    )
    for given, path in named:
        for name, table in _read_named(Path(path).expanduser(), given, dialect).items():
            if name in blocks:
                raise DataError(f"Two inputs give a block named {name!r}. Rename one, or use NAME=FILE.")
            blocks[name] = table
    turned = (
        list(blocks)
        if features_in_rows is True
        else [features_in_rows]
        if isinstance(features_in_rows, str)
        else features_in_rows or []
    )
    check_block_names("features_in_rows", list(turned), blocks)
    if isinstance(layer, Mapping):
        check_block_names("layer", layer, blocks)
    for name, table in blocks.items():
        if not isinstance(table, pd.DataFrame):
            table = _plain(as_block(name, table, layer=layer.get(name) if isinstance(layer, Mapping) else layer))
        if name in turned:
            table = table.T if isinstance(table, pd.DataFrame) else (table[0].T, table[2], table[1])
        blocks[name] = table
    return blocks


def read_table(path: PathLike, **dialect: Any) -> pd.DataFrame:
    """Read one table that may hold text, such as labels or covariates, with the options of :func:`read_blocks`."""
    tables = list(_read(Path(path).expanduser(), Dialect(**dialect, allow_text=True)).values())
    if len(tables) != 1 or not isinstance(tables[0], pd.DataFrame):
        raise DataError(f"{path} must hold one table, with sample ids in its first column. Choose one with sheet=.")
    return tables[0]


def _plain(block: Block) -> Any:
    if isinstance(block.values, np.ndarray):
        return pd.DataFrame(block.values, block.samples, block.features, copy=False)
    return block.values, block.samples if block.labelled else None, block.features


def _read_named(path: Path, given: str | None, dialect: Dialect) -> dict[str, Any]:
    tables = _read(path, dialect)
    if given is not None and len(tables) > 1:
        if given not in tables:
            raise DataError(f"{path} has no block {given!r}; it has {list(tables)}.")
        return {given: tables[given]}
    return {given or name or EXTENSIONS.sub("", path.name, count=1): table for name, table in tables.items()}


def _read(path: Path, dialect: Dialect) -> dict[str, Any]:
    """The tables of a file. One that the file does not name has the name ""."""
    suffix = path.suffix.lower()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if suffix in UNREADABLE:
        raise DataError(f"{path}: {suffix} files cannot be read. Use {UNREADABLE[suffix]}.")
    if path.is_dir() and suffix not in (".zarr", ".parquet"):
        raise DataError(f"{path} is a folder. Name the files in it.")
    if suffix in READERS:
        with _failures_as_data_errors(path):
            return READERS[suffix](path, dialect)
    rows, separator = split_rows(path, read_text(path, dialect.encoding), dialect.separator)
    return _from_rows(str(path), rows, separator, dialect)


@contextmanager
def _failures_as_data_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (DataError, PermissionError, MemoryError):
        raise
    except ModuleNotFoundError as error:
        extra = "dask" if path.suffix == ".zarr" else "mudata"
        raise DataError(f"Reading {path} needs {error.name}: install heterofuse with its '{extra}' extra.") from error
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise DataError(f"{path} is damaged or is not a {path.suffix} file ({error}). Save it again.") from error


def _from_rows(source: str, rows: Iterable[Row], separator: str, dialect: Dialect) -> dict[str, pd.DataFrame]:
    grid, numbers = find_grid(source, rows), NumberReader(source, separator, dialect.decimal)
    if positions := long_positions(grid.header):
        return long_frames(grid, numbers, positions)
    return {"": wide_frame(grid, numbers, allow_text=dialect.allow_text)}


def _read_workbook(path: Path, dialect: Dialect) -> dict[str, pd.DataFrame]:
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
        found = _from_rows(source, rows, "\t", dialect)
        tables |= {name or sheet.title * (len(sheets) > 1): table for name, table in found.items()}
    return tables


def _cell_text(cell: Any) -> str:
    """What a worksheet cell says. A whole number keeps the leading zeros that its format shows."""
    if isinstance(cell.value, int) and not isinstance(cell.value, bool) and re.fullmatch("0+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return "" if cell.value is None else str(cell.value)


def _read_parquet(path: Path, dialect: Dialect) -> dict[str, pd.DataFrame]:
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


def read_scverse(path: Path) -> Any:
    """The AnnData or the MuData in a file."""
    with _failures_as_data_errors(path), warnings.catch_warnings():
        # They warn of their own future and of repeated names; as_block checks the names.
        warnings.simplefilter("ignore")
        if path.suffix.lower() == ".h5ad":
            return import_module("anndata").read_h5ad(path)
        return import_module("mudata").read_h5mu(path)


def _read_scverse(path: Path, dialect: Dialect) -> dict[str, Any]:
    data = read_scverse(path)
    return dict(data.mod) if hasattr(data, "mod") else {"": data}


def _read_zarr(path: Path, dialect: Dialect) -> dict[str, Any]:
    import dask.array
    import zarr

    array = zarr.open_array(path, mode="r")
    ids = [array.attrs.get(key) for key in ("samples", "features")]
    return {"": (dask.array.from_zarr(str(path.resolve())), *ids)}


READERS = {
    ".xlsx": _read_workbook,
    ".xlsm": _read_workbook,
    ".parquet": _read_parquet,
    ".pq": _read_parquet,
    ".h5ad": _read_scverse,
    ".h5mu": _read_scverse,
    ".zarr": _read_zarr,
}
