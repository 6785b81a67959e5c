"""Parquet, of which only the wanted columns are read."""

import itertools
from collections.abc import Iterator

from hf_watermark.corpus.inputs.rows import (
    Row,
    Source,
    column_named,
    no_such_column,
)


def read(source: Source) -> Iterator[Row]:
    fields = [source.field, *source.other_fields]
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError('Parquet needs pyarrow: run `pip install ".[parquet]"` in the project\'s folder.') from None
    try:
        with pyarrow.parquet.ParquetFile(source.path, buffer_size=2**20, pre_buffer=False) as file:
            names = file.schema_arrow.names
            columns = [column_named(names, field) for field in fields]
            if columns[0] is None:
                raise no_such_column(names, fields[0])
            batches = file.iter_batches(batch_size=256, columns=list({name for name in columns if name}))
            yield from enumerate(itertools.chain.from_iterable(batch.to_pylist() for batch in batches), 1)
    except pyarrow.ArrowException as error:
        raise ValueError(f"it is not a readable Parquet file ({error})") from None
