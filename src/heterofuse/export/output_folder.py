"""The folder of a command's results, in which only heterofuse's own files are replaced or removed."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from heterofuse._utils.paths import atomic_path
from heterofuse.errors import DataWarning, warn
from heterofuse.export.result_files import COMPARISON_FILES, FIT, LABELS, MOFA_FILE, POSTERIOR_FILES, REPORT
from heterofuse.results.storage import KIND

Stage = Callable[[str], Path]


RECORD = ".heterofuse.json"
# How the tables of version 0.1 begin. It kept no record.
FIRST_LINE = re.compile(
    rb"((sample|feature|block)(,C\d+)*|component,variable,test,.*|method,block,family,.*|.*mean,sd,lower,upper.*)\r\n"
)


class OutputFolder:
    """A record in the folder has the digests of the files ``written`` there, and of those ``inherited`` from a
    version that kept none. Both kinds may be replaced, and only the first removed.
    """

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_dir():
            raise NotADirectoryError(f"{path} is a file; --out needs a folder.")
        path.mkdir(parents=True, exist_ok=True)
        self.path = path
        try:
            record = json.loads((path / RECORD).read_text())
            self.written, self.inherited = dict(record["written"]), dict(record["inherited"])
        except FileNotFoundError:
            self.written, self.inherited = {}, {file.name: [_digest(file)] for file in _older_results(path)}
        except (ValueError, KeyError, TypeError) as error:
            raise FileExistsError(f"{path / RECORD} is not heterofuse's record of its files. Remove it.") from error

    def _is_in(self, name: str, digests: Mapping[str, list[str]]) -> bool:
        return name in digests and (self.path / name).is_file() and _digest(self.path / name) in digests[name]

    def wrote(self, name: str) -> bool:
        """Whether this file is there as heterofuse left it."""
        return self._is_in(name, self.written)

    def claim(self, names: Iterable[str]) -> None:
        """Refuse to go on if any of these files is there and is not as heterofuse left it."""
        for name in names:
            file = self.path / name
            if file.exists() and not (
                _is_saved_fit(file) or self._is_in(name, self.written) or self._is_in(name, self.inherited)
            ):
                how = (
                    "has changed since heterofuse wrote it" if name in self.written else "was not written by heterofuse"
                )
                raise FileExistsError(f"{file} {how}, and would be overwritten. Move it, or use another folder.")

    @contextmanager
    def staged(self, outdated: Callable[[str], bool] = lambda name: False) -> Iterator[Stage]:
        """Hands out scratch paths. None replaces its file until all have been written.

        Earlier files that are ``outdated`` are then removed, unless they were written anew or have been changed.
        """
        scratches: dict[str, Path] = {}
        with ExitStack() as stack:

            def stage(name: str) -> Path:
                self.claim([name])
                scratches[name] = stack.enter_context(atomic_path(self.path / name))
                return scratches[name]

            yield stage
            # The record lands first and keeps the old digests too, so it is true wherever a crash may come.
            written = self.written | {
                name: [_digest(path), *self.written.get(name, [])[:1]] for name, path in scratches.items()
            }
            record = {"written": written, "inherited": self.inherited}
            stack.enter_context(atomic_path(self.path / RECORD)).write_text(json.dumps(record, indent=1))
        self.written = written
        for file in sorted(self.path.iterdir()):
            if file.name not in scratches and outdated(file.name):
                if self._is_in(file.name, written):
                    file.unlink()
                elif self._is_in(file.name, self.inherited):
                    warn(f"{file} seems to belong to an earlier fit, and does not match the new results.", DataWarning)


def _digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _has(file: Path, test: Callable[[Any], Any]) -> bool:
    """Whether this is an HDF5 file that passes the test."""
    try:
        with h5py.File(file, "r") as content:
            return bool(test(content))
    except (OSError, KeyError):
        return False


def _is_saved_fit(file: Path) -> bool:
    return file.name == FIT and _has(file, lambda content: KIND in str(content.attrs["format"]))


def _older_results(folder: Path) -> Iterator[Path]:
    """The files that look like the results of version 0.1."""

    def begins(file: Path, pattern: re.Pattern[bytes]) -> bool:
        if not file.is_file():
            return False
        with file.open("rb") as stream:
            return bool(pattern.fullmatch(stream.readline(2**20)))

    if begins(folder / COMPARISON_FILES[0], FIRST_LINE):
        yield from (folder / name for name in COMPARISON_FILES if (folder / name).is_file())
    if not _is_saved_fit(folder / FIT):
        return
    yield from (file for file in folder.glob("*.csv") if file.name not in COMPARISON_FILES and begins(file, FIRST_LINE))
    for name in (LABELS, "covariate_variance_explained.csv"):
        yield from [folder / name] * begins(folder / name, re.compile(rb"(sample|block),.*\r\n"))
    if (folder / REPORT).is_file() and b"<footer>heterofuse" in (folder / REPORT).read_bytes():
        yield folder / REPORT
    if _has(folder / MOFA_FILE, lambda content: np.isnan(content["training_stats/time"]).all()):
        yield folder / MOFA_FILE
    if _has(
        folder / POSTERIOR_FILES["posterior"],
        lambda content: "heterofuse" in str(content["posterior"].attrs["inference_library"]),
    ):
        yield folder / POSTERIOR_FILES["posterior"]
