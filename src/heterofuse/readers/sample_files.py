"""A folder with a file of counts for each sample, from HTSeq, STAR, salmon, kallisto, RSEM or featureCounts."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from heterofuse._utils.aliases import Array
from heterofuse._utils.limits import check_dense_size
from heterofuse.blocks import roles
from heterofuse.blocks.provenance import noted
from heterofuse.errors import DataError
from heterofuse.readers.delimited import read_text, split_lines
from heterofuse.readers.wide_table import unique_names

TEXT_FILE = re.compile(r".*\.(txt|tsv|tab|sf|counts?|results|htseq|out)(\.gz)?", re.IGNORECASE)
TOOL_ENDING = re.compile(
    r"([._-]?(ReadsPerGene|quant|abundance|genes|isoforms|htseq|featurecounts|counts?|out|results|sf|tab|tsv|txt|gz))+$",
    re.I,
)
HEADED = {"NumReads": "salmon", "est_counts": "kallisto", "expected_count": "RSEM", "unstranded": "STAR"}
STRANDS = ("unstranded", "first-strand", "second-strand")
STRANDED = 0.8  # of the reads on either strand


@dataclass(frozen=True)
class Layout:
    """The tool, the first line of data, and the columns of counts."""

    tool: str
    first: int
    columns: tuple[int, ...]


def layout_of(lines: list[str]) -> Layout | None:
    """How one sample's file is laid out, if these lines are one."""
    first = next((number for number, line in enumerate(lines) if not line.startswith("#")), 0)
    cells, last = lines[first].split("\t"), next((line for line in reversed(lines) if line), "")
    for name, tool in HEADED.items():
        if name in cells[1:] and len(cells) <= 10:
            return Layout(
                tool, first + 1, tuple(cells.index(name) + step for step in range(3 if tool == "STAR" else 1))
            )
    if cells[0] == "Geneid" and cells[5:6] == ["Length"] and len(cells) == 7:
        return Layout("featureCounts", first + 1, (6,))
    if cells[0] == "N_unmapped" and len(cells) == 4:
        return Layout("STAR", first, (1, 2, 3))
    if len(cells) == 2 and roles.matching(roles.COUNTER, last.split("\t")[:1])[0]:
        return Layout("HTSeq", first + (not cells[1].isdigit()), (1,))
    return None


def check_not_one_sample(path: Path, lines: list[str]) -> None:
    """Refuse one sample's file, which is no block."""
    if layout := layout_of(lines):
        raise DataError(
            f"{path} holds {layout.tool}'s counts of one sample. Name the folder that has every sample's file."
        )


def _counts(path: Path, lines: list[str], layout: Layout) -> tuple[list[str], Array]:
    names, counts = [], []
    for number, line in enumerate(lines[layout.first :], layout.first + 1):
        if line and not roles.COUNTER.fullmatch((cells := line.split("\t"))[0]):
            try:
                counts.append([float(cells[column]) for column in layout.columns])
            except (ValueError, IndexError):
                raise DataError(
                    f"{path}, line {number} has no count. The file may be cut short: make it again."
                ) from None
            names.append(cells[0])
    return names, np.array(counts).reshape(len(names), len(layout.columns))


def read_sample_files(folder: Path) -> pd.DataFrame:
    """Samples × features. A sample is named after its file or, if all files have one name, after its folder."""
    found: dict[Path, Array] = {}
    features: list[str] = []
    tool = ""
    paths = [
        path
        for path in sorted([*folder.glob("*"), *folder.glob("*/*")])
        if TEXT_FILE.fullmatch(path.name) and path.is_file()
    ]
    by_gene = [path for path in paths if re.search(r"genes\.(sf|results)", path.name)]
    for path in by_gene or paths:
        if not (layout := layout_of(lines := split_lines(read_text(path)))):
            if (
                tool
                and path.name.partition(".")[2] == next(iter(found)).name.partition(".")[2]
                and lines[0].startswith(features[0])
            ):
                raise DataError(f"{path} begins like the other samples' files, but is cut short. Make it again.")
            continue
        names, found[path] = _counts(path, lines, layout)
        if not names or (tool and (names, layout.tool) != (features, tool)):
            raise DataError(
                f"{path} does not list the features of {next(iter(found))}. It is cut short, or of another annotation."
            )
        features, tool = names, layout.tool
        check_dense_size(str(folder), (len(found), len(features)))
    if len(found) < 2:
        raise DataError(
            f"{folder} is a folder, with neither Cell Ranger's matrix nor a file of counts for each sample. Name "
            "the files in it."
        )
    samples = pd.Index([TOOL_ENDING.sub("", path.name) or path.parent.name for path in found])
    totals, column = np.sum([counts.sum(axis=0) for counts in found.values()], axis=0), 0
    if len(totals) > 1 and totals[1:].max() > STRANDED * totals[1:].sum():
        column = 1 + int(totals[1:].argmax())
    what = f"{STRANDS[column]} counts" if tool == "STAR" else "counts"
    unique, repeated = unique_names(features)
    notes = [f"read {tool}'s {what} of {len(found)} samples, without its summary rows", *[repeated] * bool(repeated)]
    frame = pd.DataFrame(np.array([counts[:, column] for counts in found.values()]), samples, unique)
    return noted(frame, [f"{folder}: {note}." for note in notes], oriented=True)
