"""Panels that live on the workers of a Dask cluster.

Each panel is built once from its rows of the Dask arrays and stays where it is. A pass sends the factors
out and brings their sums back. If a worker is lost, Dask builds its panels again from the arrays' source.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy import sparse

from heterofuse._typing import Array
from heterofuse.solver.panels import SMALL_CELLS, Dataset, Panel, Result, Table, chunk_rows, runs_of

PANEL_CELLS = 2**24  # each panel returns its own features × components sums, so panels should be few and large


@dataclass(frozen=True)
class ClusterDataset(Dataset):
    """``panels`` are futures, and ``homes`` their workers. The work goes elsewhere only if a home is lost."""

    local = False
    client: Any = None
    homes: Sequence[str] = ()

    def map(self, kernel: Callable[..., Result], by_row: Sequence[Array], *shared: Any) -> list[Result]:
        calls = [_Call(kernel, (self.blocks, *(array[span] for array in by_row), *shared)) for span in self.spans]
        return list(self.client.gather(self._submit(calls)))

    def _derive(self, method: Callable[..., Panel], *arguments: Any) -> list[Any]:
        return self._submit([_Call(method, arguments)] * len(self.panels))

    def _submit(self, calls: Sequence[_Call]) -> list[Any]:
        return [
            self.client.submit(call, panel, pure=False, workers=[home], allow_other_workers=True)
            for call, panel, home in zip(calls, self.panels, self.homes, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class _Call:
    """A function with its arguments, hidden from Dask, which would otherwise walk and hash them."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self, panel: Panel) -> Any:
        return self.function(panel, *self.arguments)


def distribute(tables: Sequence[Table]) -> Dataset:
    """The data set of tables of which some hold Dask arrays. With no client, it is loaded into this process."""
    try:
        from distributed import get_client

        client = get_client()
    except (ImportError, ValueError):
        return Dataset.from_tables([replace(table, values=_computed(table.values)) for table in tables])
    n_samples, widths = len(tables[0].rows), tuple(table.width for table in tables)
    client.wait_for_workers(1)
    threads = [worker for worker, count in client.nthreads().items() for _ in range(count)]
    n_threads = len(threads)
    n_panels = min(n_samples, n_threads * -(-n_samples * sum(widths) // (PANEL_CELLS * n_threads)))
    spans = runs_of(np.diff(np.linspace(0, n_samples, n_panels + 1).astype(int)).tolist())
    small = n_samples * sum(widths) <= SMALL_CELLS
    panels = []
    for span in spans:
        pieces, layouts = zip(*(_piece(table, span) for table in tables), strict=True)
        panels.append(
            dask.delayed(_Call(_assemble, (span.start, layouts, chunk_rows(sum(widths)), small)))(list(pieces))
        )
    homes = [threads[index % n_threads] for index in range(n_panels)]
    futures = [
        client.compute(panel, workers=[home], allow_other_workers=True)
        for panel, home in zip(panels, homes, strict=True)
    ]
    return ClusterDataset(futures, spans, widths, tuple(range(len(tables))), client=client, homes=homes)


def _computed(values: Any) -> Any:
    return values.compute() if isinstance(values, da.Array) else values


def _piece(table: Table, span: slice) -> tuple[Any, Table]:
    """The rows of the table's matrix that these samples need, and the table that reads them."""
    rows = table.rows[span]
    needed = np.sort(rows[rows >= 0])
    contiguous = len(needed) and needed[-1] - needed[0] + 1 == len(needed)
    piece = table.values[slice(int(needed[0]), int(needed[-1]) + 1) if contiguous else needed]
    return piece, replace(table, values=None, rows=np.where(rows >= 0, np.searchsorted(needed, rows), -1))


def _assemble(pieces: Any, start: int, layouts: Sequence[Table], rows_per_chunk: int, small: bool) -> Panel:
    matrices = [sparse.csr_array(piece) if sparse.issparse(piece) else piece for piece in pieces]
    tables = [replace(layout, values=matrix) for layout, matrix in zip(layouts, matrices, strict=True)]
    return Panel(start, tables, rows_per_chunk, small=small)
