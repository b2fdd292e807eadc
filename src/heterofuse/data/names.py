"""Block names where not every character is allowed: in file names, netCDF and PyMC."""

from __future__ import annotations

import re
from collections.abc import Iterable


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
