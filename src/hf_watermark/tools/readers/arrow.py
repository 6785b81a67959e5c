"""Arrow, Parquet and the folders that `datasets` saves. Only the wanted columns are read."""

import io
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from hf_watermark.tools.readers.rows import MIB, Row, Source, check_growth, column_of, library, no_such_column

# How a Zstandard and an LZ4 frame begin.
_FRAMES = (0xFD2FB528, 0x184D2204)


def read_arrow(source: Source) -> Iterator[Row]:
    pyarrow = library("pyarrow", "parquet", "Arrow files")
    try:
        with source.open() as file:
            check_growth(_declared_size(file), size := file.tell())
            file.seek(0)
            if source.head().startswith(b"ARROW1"):
                reader = pyarrow.ipc.open_file(file)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            else:
                reader = batches = pyarrow.ipc.open_stream(file)
            columns = _wanted_columns(reader.schema, source)
            yield from _rows_of((batch.select(columns) for batch in batches), size)
    except (pyarrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise ValueError(f"it is not a readable Arrow file ({error})") from None


def _wanted_columns(schema: Any, source: Source) -> list[str]:
    """Unless the user has named the field, any column of strings may hold a text, which must be read or named."""
    names = schema.names
    columns = [column_of(names, field) for field in (source.field, *source.other_fields)]
    if columns[0] is None and set(source.fallback_fields).isdisjoint(names):
        raise no_such_column(names, source.field)
    if source.fallback_fields:
        types = ((column.name, str(column.type)) for column in schema if names.count(column.name) == 1)
        columns += [
            name
            for name, kind in types
            if "string" in kind and ("binary" not in kind or name in source.fallback_fields)
        ]
    return list(dict.fromkeys(filter(None, columns)))


def _rows_of(batches: Iterable[Any], file_size: int) -> Iterator[Row]:
    number, unpacked = 0, 0
    for batch in batches:
        batch.validate(full=True)  # A damaged offset would otherwise crash the process.
        # A column may store one long text for a million rows, so what they come to is counted too.
        check_growth(unpacked := unpacked + batch.nbytes, file_size)
        for start in range(0, len(batch), 16):
            for row in batch.slice(start, 16).to_pylist():
                yield (number := number + 1), row


def dataset_files(folder: Path) -> list[Path] | None:
    """If `datasets.save_to_disk` wrote this folder, return the files that hold its rows, in order."""
    if (folder / "dataset_dict.json").is_file():
        return []
    try:
        return [
            folder / Path(entry["filename"]).name
            for entry in json.loads((folder / "state.json").read_bytes())["_data_files"]
        ]
    except (OSError, ValueError, LookupError, TypeError):
        return None


def is_of_dataset(path: Path) -> bool:
    """Say whether `datasets` wrote this file of such a folder. Its caches repeat the rows."""
    return path.suffix == ".arrow" or path.name in ("state.json", "dataset_info.json", "dataset_dict.json")


def _declared_size(file: BinaryIO) -> int:
    """pyarrow cannot tell before it unpacks. A compressed buffer is aligned, and begins with its size and a frame."""
    import numpy as np

    total, last = 0, bytes(8)
    while len(chunk := file.read(8 * MIB)) >= 8:
        words = np.frombuffer(last + chunk, "<u8", len(chunk) // 8 + 1)
        sizes = words[:-1][np.isin(words[1:] & np.uint64(0xFFFFFFFF), _FRAMES)]
        total, last = total + int(sizes[sizes < 2**44].sum()), chunk[-8:]
    return total


def read_parquet(source: Source) -> Iterator[Row]:
    pyarrow, parquet = (library(name, "parquet", "Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        with source.open() as file, parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False) as table:
            groups, size = map(table.metadata.row_group, range(table.num_row_groups)), file.seek(0, io.SEEK_END)
            check_growth(sum(group.total_byte_size for group in groups), size)
            yield from _rows_of(table.iter_batches(16, columns=_wanted_columns(table.schema_arrow, source)), size)
    except (pyarrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise ValueError(f"it is not a readable Parquet file ({error})") from None
