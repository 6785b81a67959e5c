"""Parquet, of which only the wanted columns are read."""

import io
import itertools
from collections.abc import Iterator
from functools import partial

from hf_watermark.readers.inputs.arrow import rows_of, wanted_columns
from hf_watermark.readers.inputs.rows import MAX_TURN, Row, Source, library
from hf_watermark.readers.inputs.unpacking import check_growth


def read(source: Source) -> Iterator[Row]:
    pyarrow, parquet = (library(name, "parquet", "Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        with source.open() as file, parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False) as table:
            groups = list(map(table.metadata.row_group, range(table.num_row_groups)))
            sizes, size = [group.total_byte_size for group in groups], file.seek(0, io.SEEK_END)
            check_growth(sum(sizes), size)
            read_group = partial(table.iter_batches, 16, columns=wanted_columns(table.schema_arrow.names, source))
            # Processes take turns at whole row groups, unless those are too few or too large.
            by_group = len(sizes) >= len(source.turns) and max(sizes) <= MAX_TURN
            turns = zip(enumerate(groups), itertools.cycle(source.turns if by_group else [True]))
            parts = (read_group(row_groups=[n]) if is_own else [group.num_rows] for (n, group), is_own in turns)
            yield from rows_of(itertools.chain.from_iterable(parts), size, (True,) if by_group else source.turns)
    except (pyarrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise ValueError(f"it is not a readable Parquet file ({error})") from None
