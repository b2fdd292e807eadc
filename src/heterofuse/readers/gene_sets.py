"""Gene sets in the GMT format."""

from __future__ import annotations

from pathlib import Path

from heterofuse._utils.paths import PathLike
from heterofuse.errors import DataError
from heterofuse.readers.delimited import read_text, split_lines


def read_gmt(path: PathLike) -> dict[str, list[str]]:
    """Read gene sets, such as Reactome's or MSigDB's.

    Parameters
    ----------
    path : path
        A GMT file, gzipped or not. Each line has a name, a description and the members, separated by tabs.

    Returns
    -------
    dict
        Each set's members.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import heterofuse as hf
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "sets.gmt").write_text("p53\\tna\\tTP53\\tMDM2")
    >>> hf.read_gmt(folder / "sets.gmt")
    {'p53': ['TP53', 'MDM2']}
    """
    path, sets = Path(path).expanduser(), dict[str, list[str]]()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    for number, line in enumerate(split_lines(read_text(path)), 1):
        name, *cells = (cell.strip() for cell in line.split("\t"))
        if line.strip() and (not cells or not name):
            raise DataError(f"{path}, line {number} needs a name, a description and the members, separated by tabs.")
        if name in sets:
            raise DataError(f"{path}, line {number} repeats the set {name!r}. Rename it or remove it.")
        if name:
            sets[name] = [cell for cell in cells[1:] if cell]
    if not sets:
        raise DataError(f"{path} has no gene set.")
    return sets
