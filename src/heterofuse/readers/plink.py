"""PLINK's binary genotypes."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from heterofuse._utils.limits import check_dense_size
from heterofuse.blocks.provenance import noted
from heterofuse.errors import DataError
from heterofuse.readers.delimited import read_bytes, read_text, split_lines
from heterofuse.readers.wide_table import unique_names

MAGIC = b"\x6c\x1b\x01"
# Each byte holds four samples, the first in its lowest two bits.
COPIES = np.array([2, np.nan, 1, 0], np.float32)[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3]
VARIANT_COLUMNS = ["chromosome", "name", "centimorgans", "position", "counted_allele", "other_allele"]


def read_bed(path: Path) -> dict[str, pd.DataFrame]:
    """Samples × variants: the copies of each variant's first allele, as in a ``.raw`` file."""
    people, variants = _beside(path, "fam"), pd.DataFrame(_beside(path, "bim"), columns=VARIANT_COLUMNS, dtype=object)
    check_dense_size(str(path), (len(people), len(variants)), "Keep fewer variants with PLINK")
    content, width = read_bytes(path), -(-len(people) // 4)
    if len(content) != len(MAGIC) + width * len(variants):
        raise DataError(
            f"{path} does not have the size of {len(people)} samples and {len(variants)} variants. One of the "
            ".bed, .bim "
            "and .fam files is cut short, or of another set."
        )
    copies = COPIES[np.frombuffer(content, np.uint8, offset=len(MAGIC))].reshape(len(variants), -1)[:, : len(people)]
    names, repeated = unique_names(list(variants["name"] + "_" + variants["counted_allele"]))
    frame = pd.DataFrame(copies.T, pd.Index([row[1] for row in people], name="IID"), names)
    notes = [f"{path}: {repeated}."] * bool(repeated)
    return {"": noted(frame, notes, variants.drop(columns="name").set_axis(names), oriented=True)}


def _beside(path: Path, extension: str) -> list[list[str]]:
    stem = Path(path.name.removesuffix(".gz")).stem
    files = [path.with_name(f"{stem}.{extension}{end}") for end in ("", ".gz")]
    if not (file := next((own for own in files if own.is_file()), None)):
        raise DataError(f"{path} needs {files[0].name} beside it, as PLINK writes it.")
    rows = [line.split() for line in split_lines(read_text(file)) if line.strip()]
    if not rows or any(len(row) != 6 for row in rows):
        raise DataError(f"{file} must have six columns on every line. It is damaged: write it again with PLINK.")
    return rows
