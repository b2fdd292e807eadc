"""Files that appear whole or not at all, and names that a file system takes."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A scratch path that replaces ``path`` once the block ends without an error."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def safe_names(names: Iterable[str]) -> dict[str, str]:
    """For each name, a distinct one with ``_`` for each character that a file system refuses."""
    cleaned = {
        name: re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", name).encode()[:200].decode(errors="ignore") for name in names
    }
    taken: set[str] = set()
    for name in sorted(cleaned, key=lambda name: cleaned[name] != name):
        stem, number = cleaned[name], 1
        while cleaned[name].casefold() in taken:
            number += 1
            cleaned[name] = f"{stem}_{number}"
        taken.add(cleaned[name].casefold())
    return cleaned
