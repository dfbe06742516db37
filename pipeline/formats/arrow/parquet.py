"""Parquet, of which only the columns that the monitors use are read. Needs the extra `parquet`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from stopwise.operators.core import Ints
from stopwise.pipeline.columns.errors import InputError
from stopwise.pipeline.formats.arrow.columns import arrow_column
from stopwise.pipeline.formats.files.block import ROWS, Block, TableBlock
from stopwise.pipeline.formats.files.names import Wanted
from stopwise.pipeline.formats.files.source import Chunks, InputFile


def blocks(source: InputFile, chunks: Chunks, wanted: Wanted) -> Iterator[Block]:
    with ExitStack() as stack:
        try:
            file: Any = stack.enter_context(Path(source.path).open("rb")) if source.size else None
            if not file or file.read(4) != b"PAR1":  # a stream or gzip: the index is at the end
                file = stack.enter_context(TemporaryFile())
                file.writelines(chunks)
            table = pq.ParquetFile(file, pre_buffer=False)
            names, types, done = table.schema_arrow.names, table.schema_arrow.types, 0
            places = wanted.locate(names, lambda i, rest: arrow_column(pa.nulls(0, types[i]), rest))
            unread = _Unread(table)
            for batch in table.iter_batches(ROWS, columns=list({names[i] for i, _ in places.values()})):
                columns = {path: arrow_column(batch[names[i]], rest) for path, (i, rest) in places.items()}
                block = TableBlock(len(batch), columns, done + 1, names)
                block.events.reread = partial(unread.rows, done)
                done += len(batch)
                if source.size:
                    source.done = source.size * done // table.metadata.num_rows
                yield block
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"is damaged or not Parquet: {error}") from None


class _Unread:
    """The columns that no monitor reads. It works while the file is still being read."""

    def __init__(self, table: Any) -> None:
        self._table = table
        self._names: list[str] = []
        self._batches: Iterator[Any] = iter(())
        self._batch, self._first = pa.record_batch([]), 0

    def rows(self, first: int, rows: Ints, wanted: Callable[[str], bool]) -> list[dict[str, Any]]:
        """`rows` count from the file's row `first`. Blocks ask in order, so one pass serves them all."""
        if not (names := [column.path for column in self._table.schema if wanted(column.path)]):
            return []
        if names != self._names or first < self._first:
            self._names, self._batches = names, self._table.iter_batches(ROWS, columns=names)
            self._batch, self._first = next(self._batches), 0
        while self._first < first:
            self._first += len(self._batch)
            self._batch = next(self._batches)
        return list(self._batch.take(rows).to_pylist())
