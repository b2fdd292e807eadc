"""The Mutation Annotation Format, with a row for each variant."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from heterofuse.blocks.block import COPY_CELLS
from heterofuse.blocks.provenance import noted
from heterofuse.errors import DataError

SAMPLE, GENE, EFFECT = "Tumor_Sample_Barcode", "Hugo_Symbol", "Variant_Classification"
SILENT = {"Silent", "Intron", "IGR", "RNA", "3'UTR", "5'UTR", "3'Flank", "5'Flank", "Targeted_Region"}


def _header(lines: list[str]) -> tuple[int, list[str]]:
    number = next((number for number, line in enumerate(lines) if line and line[0] != "#"), 0)
    return number, [name.strip(' "') for name in lines[number].split("\t")]


def is_maf(lines: list[str]) -> bool:
    """Whether these lines are a MAF file's."""
    return {SAMPLE, GENE} <= set(_header(lines)[1])


def read_maf(path: Path, lines: list[str]) -> Any:
    """Samples × genes, with 1 where the sample has a variant that changes the protein."""
    first, header = _header(lines)
    places, records = [header.index(name) for name in (SAMPLE, GENE, EFFECT) if name in header], []
    for number, line in enumerate(lines[first + 1 :], first + 2):
        if not line.strip():
            continue
        cells = line.split("\t")
        record = [cells[place].strip(' "') for place in places] if len(cells) > max(places) else [""]
        if not record[0]:
            raise DataError(f"{path}, line {number} has no {SAMPLE}. The file may be cut short: get it again.")
        records.append(record)
    counted = [record for record in records if record[-1] not in SILENT and record[1] not in ("", "Unknown", ".")]
    if not counted:
        raise DataError(f"{path} lists no variant that changes a protein. Leave it out.")
    samples, genes = (
        pd.Index(dict.fromkeys(record[0] for record in records)),
        pd.Index(sorted({own[1] for own in counted})),
    )
    rows, columns = (
        ids.get_indexer(pd.Index([own[side] for own in counted])) for side, ids in enumerate((samples, genes))
    )
    matrix = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(samples), len(genes))).sign()
    note = (
        f"{path}: {len(counted)} variants were read as 0 and 1 for each sample and gene, and "
        f"{len(records) - len(counted)} "
        "that are silent or in no gene were left out. A sample with no variant in the file counts as not measured."
    )
    small = len(samples) * len(genes) <= COPY_CELLS
    return noted(
        pd.DataFrame(matrix.toarray(), samples, genes) if small else (matrix, samples, genes), [note], oriented=True
    )
