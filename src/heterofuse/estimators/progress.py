"""A progress bar that appears only when the work takes long."""

from __future__ import annotations

import time
from types import TracebackType
from typing import Any, Self

PATIENCE = 1.0  # seconds


class Progress:
    """Call it with the name of a stage after each unit of work. It draws on standard error."""

    def __init__(self, enabled: bool) -> None:
        self.enabled, self.began, self.stage, self.steps = enabled, time.monotonic(), "", 0
        self.bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __call__(self, stage: str) -> None:
        self.stage, self.steps = stage, self.steps + 1 if stage == self.stage else 1
        if self.enabled and self.bar is None and time.monotonic() - self.began > PATIENCE:
            self._open()
        if self.bar is not None:
            self.bar.update(self.bar.task_ids[0], description=f"{stage}, step {self.steps}")

    def _open(self) -> None:
        from rich import progress
        from rich.console import Console

        console = Console(stderr=True, force_jupyter=False)
        self.enabled = console.is_terminal or _has_widgets()
        if self.enabled:
            columns = progress.TextColumn("{task.description}"), progress.BarColumn(), progress.TimeElapsedColumn()
            self.bar = progress.Progress(*columns, console=None if _has_widgets() else console, transient=True)
            self.bar.add_task("", total=None)
            self.bar.start()

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self.bar is not None:
            self.bar.stop()


def _has_widgets() -> bool:
    """Whether this is a notebook in which rich can draw a live bar."""
    from importlib.util import find_spec

    from rich import get_console

    return get_console().is_jupyter and find_spec("ipywidgets") is not None
