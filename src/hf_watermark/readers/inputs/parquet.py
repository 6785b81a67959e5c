"""Parquet, of which only the wanted columns are read."""

import io
from collections.abc import Iterator

from hf_watermark.readers.inputs.arrow import rows_of, wanted_columns
from hf_watermark.readers.inputs.rows import Row, Source, library
from hf_watermark.readers.inputs.unpacking import check_growth


def read(source: Source) -> Iterator[Row]:
    pyarrow, parquet = (library(name, "parquet", "Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        with source.open() as file, parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False) as table:
            groups = map(table.metadata.row_group, range(table.num_row_groups))
            size = file.seek(0, io.SEEK_END)
            check_growth(sum(group.total_byte_size for group in groups), size)
            columns = wanted_columns(table.schema_arrow.names, source)
            yield from rows_of(table.iter_batches(batch_size=16, columns=columns), size)
    except (pyarrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise ValueError(f"it is not a readable Parquet file ({error})") from None
