"""The input formats: one file and one line of the table each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from hf_watermark.corpus.inputs import delimited, json_lines, lines, parquet, text
from hf_watermark.corpus.inputs.rows import Row, Source


@dataclass(frozen=True)
class InputFormat:
    read: Callable[[Source], Iterator[Row]]
    extensions: tuple[str, ...] = ()
    is_one_record: bool = False


INPUT_FORMATS = {
    "text": InputFormat(text.read, is_one_record=True),
    "lines": InputFormat(lines.read),
    "jsonl": InputFormat(json_lines.read, (".jsonl", ".ndjson", ".json")),
    "csv": InputFormat(delimited.read, (".csv", ".tsv")),
    "parquet": InputFormat(parquet.read, (".parquet",)),
}
