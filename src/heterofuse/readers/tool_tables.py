"""Text tables that a tool or a portal wrote, recognised by their content."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from heterofuse._utils.limits import check_dense_size
from heterofuse.blocks import roles
from heterofuse.errors import DataError
from heterofuse.readers.delimited import Row, read_text, split_lines, split_rows
from heterofuse.readers.header import find_grid
from heterofuse.readers.long_table import long_frames, long_positions
from heterofuse.readers.maf import is_maf, read_maf
from heterofuse.readers.raw_table import Dialect, RawTable
from heterofuse.readers.sample_files import check_not_one_sample

# The names of a first column under which these tools list features: featureCounts, cBioPortal, BIOM and GEO.
FEATURES_UNDER = {"Geneid", "Hugo_Symbol", "Composite.Element.REF", "ENTITY_STABLE_ID", "#OTU ID", "ID_REF"}
PEDIGREE = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
QUANTITIES = ("LFQ intensity ", "Reporter intensity corrected ", "iBAQ ", "Intensity ")  # the best first
DOUBTFUL_PROTEINS = ("Reverse", "Potential contaminant", "Contaminant", "Only identified by site")


def read_delimited(path: Path, dialect: Dialect) -> dict[str, Any]:
    """The tables of a text file."""
    lines = split_lines(read_text(path, dialect.encoding))
    if not dialect.allow_text:
        if re.fullmatch(r"#1\.[23]\s*", lines[0]):
            return {"": _gct(path, lines, dialect)}
        if lines[0].startswith(("!Series_", "!Sample_")):
            return {"": _geo_series(path, lines, dialect)}
        if is_maf(lines):
            return {"": read_maf(path, lines)}
        check_not_one_sample(path, lines)
    return tables_from_rows(str(path), *split_rows(path, lines, dialect.separator), dialect, lines)


def tables_from_rows(
    source: str, rows: Iterable[Row], separator: str, dialect: Dialect, lines: list[str] | None = None
) -> dict[str, Any]:
    """One raw table, or the frames of a long one."""
    table = RawTable.of(source, find_grid(source, rows), separator, dialect.decimal, lines)
    header = table.header
    if positions := long_positions(header):
        return dict(long_frames(table, positions))
    if dialect.allow_text:
        if header[:2] == ["PATIENT_ID", "SAMPLE_ID"]:  # cBioPortal's data files are by sample
            table = table.with_ids(1).noting("the ids are those of 'SAMPLE_ID'")
        else:
            table = table.with_ids_from_elsewhere()
    elif [header[0].lstrip("#"), *header[1:6]] == PEDIGREE:
        table = replace(table.with_ids(1), features_in_rows=False).noting("the ids are those of 'IID', not of 'FID'")
        table = table.annotating(table.columns < len(PEDIGREE), "of PLINK's pedigree")
    elif {"Protein IDs", "Majority protein IDs"} & set(header) and any(name.startswith(QUANTITIES) for name in header):
        table = _maxquant(table)
    elif header[0] in FEATURES_UNDER or roles.matching(roles.COUNTER, table.ids[-6:].append(table.ids[:4])).any():
        table = replace(table, features_in_rows=True)
    else:
        table = table.with_ids_from_elsewhere()
    return {"": table}


def _tabbed(path: Path, lines: list[str], first: int, last: int | None, dialect: Dialect) -> RawTable:
    rows = split_rows(path, lines[first:last], "\t", first)[0]
    return replace(RawTable.of(str(path), find_grid(str(path), rows), "\t", dialect.decimal), features_in_rows=True)


def _gct(path: Path, lines: list[str], dialect: Dialect) -> RawTable:
    """Line 2 counts the features and the samples and, in version 1.3, the annotations of each."""
    sizes = lines[1].split() if len(lines) > 1 else []
    if len(sizes) != (2 if "1.2" in lines[0] else 4) or not all(size.isascii() and size.isdigit() for size in sizes):
        raise DataError(f"{path}, line 2 must give the size of the GCT table. Write the file again.")
    n_features, n_samples, n_columns, n_rows = [*map(int, sizes), 1, 0][:4]
    check_dense_size(str(path), (n_features, n_samples))
    table = _tabbed(path, lines, 2, None, dialect)
    if (len(table.rows), len(table.header)) != (n_features + n_rows, 1 + n_columns + n_samples):
        raise DataError(
            f"{path} says on line 2 that it has {n_features} features and {n_samples} samples, but has "
            f"{len(table.rows) - n_rows} and {len(table.header) - 1 - n_columns}. It may be cut short: get it again."
        )
    return table.without_rows(table.rows < n_rows, "of labels").annotating(table.columns <= n_columns)


def _geo_series(path: Path, lines: list[str], dialect: Dialect) -> RawTable:
    marks = {line.strip(): number for number, line in enumerate(lines) if line.startswith("!series_matrix_table_")}
    first, last = (marks.get(f"!series_matrix_table_{end}") for end in ("begin", "end"))
    if first is None or last is None:
        raise DataError(f"{path} is a GEO series matrix whose table does not end. It is cut short: download it again.")
    if last - first < 3:
        raise DataError(f"{path} is a GEO series matrix with no values. Use the series' supplementary files.")
    return _tabbed(path, lines, first + 1, last, dialect).noting(
        "the lines that describe the series and its samples were skipped"
    )


def _maxquant(table: RawTable) -> RawTable:
    """One kind of quantity, of the proteins that MaxQuant does not doubt."""
    marks = [
        np.array(table.text(column)) == "+" for column, name in enumerate(table.header) if name in DOUBTFUL_PROTEINS
    ]
    doubtful = np.any([*marks, table.ids.str.startswith(("REV__", "CON__"))], axis=0)
    table = table.without_rows(doubtful, "of decoys, contaminants or proteins known only by a site")
    quantity = next(own for own in QUANTITIES if any(name.startswith(own) for name in table.header))
    chosen = np.asarray(table.names.str.startswith(quantity) & (table.names != "iBAQ peptides"))
    described = table.columns[
        table.names.isin(["Majority protein IDs", "Protein names", "Gene names", "Fasta headers"])
    ]
    table = table.without_columns(~chosen).noting(
        f"of MaxQuant's quantities the {chosen.sum()} columns {quantity + '…'!r} were read, with 0 as missing"
    )
    names = table.names.str.removeprefix(quantity)
    return replace(
        table, names=names, annotations=tuple(described.tolist()), features_in_rows=True, zero_is_missing=True
    )
