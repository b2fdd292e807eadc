"""The data as the solver reads it: partitions of rows, each handing out small dense chunks.

A partition lives in one process and holds a run of samples of every block. Nothing above this module
knows whether a block is dense or sparse, or where its partitions live.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from heterofuse._utils.aliases import Array

Result = TypeVar("Result")

CHUNK_CELLS = 2**18  # about what stays in the cache
FEWEST_CHUNK_ROWS = 64  # below this, adding up each chunk's features × components products dominates
SMALL_CELLS = 2**24  # up to here, masks are kept as floats, which multiply twice as fast as booleans


class Chunk(NamedTuple):
    """Some rows of one block. ``weights`` is 0 at cells that do not count, and None if all do."""

    values: Array
    weights: Array | None


class CellFilter(Protocol):
    """A choice of cells, such as the training cells of one fold."""

    def keep(self, block: int, first_row: int, values: Array) -> Array:
        """Which cells of a chunk count. ``first_row`` is the chunk's place in the whole data set."""


@dataclass(frozen=True)
class Table:
    """One block's part of a partition: the user's matrix, uncopied, and how to read it.

    ``rows`` gives each sample's row of ``values``, or -1 if it has none. NaN marks a missing cell. A sparse
    matrix is CSR with no duplicate entries, and a cell that it does not store is 0.
    """

    values: Any
    rows: Array
    columns: Array | None = None
    centre: Array | None = None
    scale: Array | None = None

    @property
    def width(self) -> int:
        return int(self.values.shape[1]) if self.columns is None else len(self.columns)

    def read(self, span: slice, dtype: Any) -> Array:
        """These samples as a new dense array, standardised, with NaN where there is no value."""
        rows = self.rows[span]
        present = rows >= 0
        wanted = rows[present]
        in_a_row = len(wanted) and (np.diff(wanted) == 1).all()
        if sparse.issparse(self.values):
            matrix, first = (self.values, wanted[0]) if in_a_row else (self.values[wanted], 0)
            values = self._scatter(matrix, first, len(wanted), dtype if self.centre is None else float)
        else:
            values = self.values[wanted[0] : wanted[-1] + 1] if in_a_row else self.values[wanted]
            if self.columns is not None:
                values = values.take(self.columns, axis=1)
        if self.centre is not None:
            values = (values - self.centre) / self.scale
        if present.all():
            return np.array(values, dtype, order="C", copy=None if values.flags.owndata else True)
        padded = np.full((len(rows), values.shape[1]), np.nan, dtype)
        padded[present] = values
        return padded

    def _scatter(self, matrix: Any, first: int, count: int, dtype: Any) -> Array:
        """A run of a CSR matrix's rows, dense. SciPy's slicing would build three matrices on the way."""
        edges = matrix.indptr[first : first + count + 1]
        stored, places = matrix.data[edges[0] : edges[-1]], self._places[matrix.indices[edges[0] : edges[-1]]]
        cells, kept = np.repeat(self.width * np.arange(count), np.diff(edges)) + places, places >= 0
        dense = np.zeros((count, self.width), dtype)
        dense.ravel()[cells[kept]] = stored[kept]
        return dense

    @cached_property
    def _places(self) -> Array:
        """For each column of ``values``, its place among ``columns``, or -1."""
        places = np.full(self.values.shape[1], -1)
        places[slice(None) if self.columns is None else self.columns] = np.arange(self.width)
        return places


@dataclass
class Partition:
    """A run of samples of every block, starting at ``start``."""

    start: int
    tables: Sequence[Table]
    chunk_rows: int
    dtype: Any = np.float64
    cells: CellFilter | None = None
    small: bool = True
    _read: dict[tuple[int, int], Chunk] = field(default_factory=dict, repr=False)
    _filtered: dict[tuple[int, int], Chunk] = field(default_factory=dict, repr=False)

    @property
    def n_rows(self) -> int:
        return len(self.tables[0].rows)

    def chunks(self, blocks: Sequence[int]) -> Iterator[tuple[slice, list[Chunk]]]:
        """Some rows of the partition at a time, and each of these blocks' chunk of them, which is read-only."""
        n_chunks = max(1, -(-self.n_rows // self.chunk_rows))
        for first, last in pairwise(self.n_rows * index // n_chunks for index in range(n_chunks + 1)):
            yield slice(first, last), [self._chunk(block, slice(first, last)) for block in blocks]

    def _chunk(self, block: int, span: slice) -> Chunk:
        key = (block, span.start)
        if key in self._filtered:
            return self._filtered[key]
        values, weights = self._read.get(key) or self._read_chunk(block, span)
        if self.cells is not None:
            kept = self.cells.keep(block, self.start + span.start, values)
            weights = kept if weights is None else kept & weights
        chunk = Chunk(values, None if weights is None else weights.astype(self.dtype))
        if self.small and key in self._read:
            self._filtered[key] = chunk
        return chunk

    def _read_chunk(self, block: int, span: slice) -> Chunk:
        table = self.tables[block]
        values = table.read(span, self.dtype)
        chunk = Chunk(values, None)
        if np.isnan(values.min(initial=0)):
            missing = np.isnan(values)
            values[missing] = 0
            chunk = Chunk(values, ~missing)
        if not sparse.issparse(table.values) and (self.small or self.dtype == np.float32):
            self._read[block, span.start] = chunk
        return chunk

    def __sizeof__(self) -> int:
        """Dask moves small things to the work, and the work to large things."""
        return max(2**20, sum(8 * (t.values.nnz if sparse.issparse(t.values) else t.values.size) for t in self.tables))

    def __getstate__(self) -> dict[str, Any]:
        """Chunks are quicker to read again than to send."""
        return vars(self) | {"_read": {}, "_filtered": {}}

    def filtered(self, cells: CellFilter) -> Partition:
        """A view of some cells. It shares the chunks already read."""
        return replace(self, cells=cells, _filtered={})

    def standardised(self, centres: Sequence[Array | None], scales: Sequence[Array | None], dtype: Any) -> Partition:
        """A view in other units and another precision."""
        tables = [replace(t, centre=c, scale=s) for t, c, s in zip(self.tables, centres, scales, strict=True)]
        return replace(self, tables=tables, dtype=dtype, _read={}, _filtered={})


@dataclass(frozen=True)
class Dataset:
    """Partitions in this process. ``blocks`` says which of their tables are in view."""

    local: ClassVar[bool] = True
    partitions: Sequence[Any]
    spans: Sequence[slice]
    widths: tuple[int, ...]
    blocks: tuple[int, ...]
    dtype: Any = np.float64
    _observed: dict[int, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    @classmethod
    def from_tables(cls, tables: Sequence[Table]) -> Dataset:
        """One partition that holds everything."""
        widths = tuple(table.width for table in tables)
        n_samples = len(tables[0].rows)
        partition = Partition(0, tables, chunk_rows(sum(widths)), small=n_samples * sum(widths) <= SMALL_CELLS)
        return cls([partition], [slice(0, n_samples)], widths, tuple(range(len(tables))))

    @classmethod
    def from_arrays(cls, arrays: Sequence[Any]) -> Dataset:
        """One partition from matrices whose rows already match."""
        return cls.from_tables([Table(values, np.arange(values.shape[0])) for values in arrays])

    @property
    def n_samples(self) -> int:
        return int(self.spans[-1].stop)

    @property
    def runs(self) -> tuple[slice, ...]:
        """Each block's rows of the stacked loadings."""
        return consecutive_slices(self.widths)

    @property
    def observed(self) -> list[tuple[Array, Array]]:
        """For each block, the number of observed cells of each feature and of each sample."""
        for position, block in enumerate(self.blocks):
            if block not in self._observed:
                by_feature, by_sample = zip(*self.only(position).map(_count_cells, []), strict=True)
                self._observed[block] = np.sum(by_feature, axis=0), np.hstack(by_sample)
        return [self._observed[block] for block in self.blocks]

    def map(self, kernel: Callable[..., Result], by_row: Sequence[Array], *shared: Any) -> list[Result]:
        """Run ``kernel(partition, blocks, *its rows of by_row, *shared)`` on each partition."""
        return [
            kernel(partition, self.blocks, *(array[span] for array in by_row), *shared)
            for partition, span in zip(self.partitions, self.spans, strict=True)
        ]

    def _derive(self, method: Callable[..., Partition], *arguments: Any) -> list[Any]:
        return [method(partition, *arguments) for partition in self.partitions]

    def to_array(self) -> Array:
        """All blocks side by side, dense, with NaN in the cells that do not count."""
        return np.vstack(self.map(_dense_rows, []))

    def gathered(self) -> Dataset:
        """A dense copy in this process."""
        arrays = [self.only(block).to_array() for block in range(len(self.widths))]
        return Dataset.from_arrays(arrays).standardised([None] * len(arrays), [None] * len(arrays), self.dtype)

    def only(self, block: int) -> Dataset:
        """A view of one block."""
        return replace(self, widths=(self.widths[block],), blocks=(self.blocks[block],))

    def filtered(self, cells: CellFilter) -> Dataset:
        """A view of some cells."""
        return replace(self, partitions=self._derive(Partition.filtered, cells), _observed={})

    def standardised(self, centres: Sequence[Array | None], scales: Sequence[Array | None], dtype: Any) -> Dataset:
        """A view of (value − centre) / scale, from the original values; None leaves a block as it is."""
        return replace(self, partitions=self._derive(Partition.standardised, centres, scales, dtype), dtype=dtype)


def consecutive_slices(widths: Sequence[int]) -> tuple[slice, ...]:
    """Consecutive slices of these lengths."""
    return tuple(slice(*ends) for ends in pairwise(accumulate(widths, initial=0)))


def chunk_rows(n_features: int) -> int:
    """How many samples to take at a time."""
    return max(FEWEST_CHUNK_ROWS, CHUNK_CELLS // n_features)


def _count_cells(partition: Partition, blocks: Sequence[int]) -> tuple[Array, Array]:
    by_feature, by_sample = np.zeros(1), []
    for _, ((values, weights),) in partition.chunks(blocks):
        n_rows, width = values.shape
        by_feature = by_feature + (np.full(width, n_rows) if weights is None else weights.sum(axis=0))
        by_sample.append(np.full(n_rows, width) if weights is None else weights.sum(axis=1))
    return by_feature, np.hstack(by_sample, dtype=float)


def _dense_rows(partition: Partition, blocks: Sequence[int]) -> Array:
    return np.block(
        [
            [x if weights is None else np.where(weights > 0, x, np.nan) for x, weights in chunks]
            for _, chunks in partition.chunks(blocks)
        ]
    )


def unmasked(values: Any) -> Any:
    """A matrix with NaN in place of its masked cells, if it has a mask."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    wide_enough = object if values.dtype.kind in "OUS" else np.result_type(values, float)
    return np.asarray(np.ma.filled(values.astype(wide_enough), np.nan))


def is_dask(values: Any) -> bool:
    """Whether this is a Dask array, without importing Dask."""
    return hasattr(values, "dask") and hasattr(values, "chunks")


def make_dataset(tables: list[Table]) -> Dataset:
    """The solver's view of these tables."""
    if not any(is_dask(table.values) for table in tables):
        return Dataset.from_tables(tables)
    from heterofuse.chunks.distributed import distribute

    return distribute(tables)
