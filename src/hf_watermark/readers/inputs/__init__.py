"""The input formats: one file and one line of the table each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from hf_watermark.readers.inputs import (
    archives,
    arrow,
    delimited,
    excel,
    json_lines,
    json_values,
    latex,
    lines,
    mail,
    mailbox,
    notebook,
    office,
    open_document,
    parquet,
    pdf,
    text,
    web_page,
    word,
)
from hf_watermark.readers.inputs.isolation import reader
from hf_watermark.readers.inputs.rows import Row, Source


@dataclass(frozen=True)
class InputFormat:
    """A file `holds` rows with fields, texts one a line, one text, a document whose text is extracted, or files."""

    read: Callable[[Source], Iterator[Row]]
    holds: Literal["rows", "lines", "text", "document", "files"]
    extensions: tuple[str, ...] = ()
    # A pattern for the start of a binary format, which is then known under any name.
    signature: bytes | None = None
    # Whether its reader heeds `Source.turns`.
    skips: bool = False


_OLD_OFFICE = rb"\xd0\xcf\x11\xe0"
_read_office = reader(office.extract)

INPUT_FORMATS = {
    "text": InputFormat(text.read, "text"),
    "lines": InputFormat(lines.read, "lines", skips=True),
    "jsonl": InputFormat(json_lines.read, "rows", (".jsonl", ".ndjson"), skips=True),
    "json": InputFormat(json_values.read, "rows", (".json",)),
    "csv": InputFormat(delimited.read, "rows", (".csv", ".tsv")),
    "parquet": InputFormat(parquet.read, "rows", (".parquet",), rb"PAR1\x15", skips=True),
    "arrow": InputFormat(arrow.read, "rows", (".arrow", ".arrows", ".feather"), rb"ARROW1\0|\xff{4}..\0\0", skips=True),
    "html": InputFormat(reader(web_page.extract), "document", (".html", ".htm", ".xhtml")),
    "eml": InputFormat(reader(mail.extract), "document", (".eml", ".mht", ".mhtml")),
    "docx": InputFormat(reader(word.extract), "document", (".docx", ".docm"), rb"PK\x03\x04.*word/\w+\.xml"),
    "xlsx": InputFormat(excel.read, "rows", (".xlsx", ".xlsm"), rb"PK\x03\x04.*xl/worksheets/"),
    "pdf": InputFormat(reader(pdf.extract), "document", (".pdf",), rb"(\xef\xbb\xbf)?\s*%PDF-"),
    "ipynb": InputFormat(reader(notebook.extract), "document", (".ipynb",)),
    "tex": InputFormat(reader(latex.extract), "document", (".tex", ".latex", ".ltx")),
    "odt": InputFormat(_read_office, "document", (".odt", ".ott", ".fodt"), open_document.FLAT_START),
    "odp": InputFormat(_read_office, "document", (".odp", ".fodp"), open_document.FLAT_START),
    "rtf": InputFormat(_read_office, "document", (".rtf",), rb"\{\\rtf"),
    "pptx": InputFormat(_read_office, "document", (".pptx", ".pptm", ".ppsx")),
    "epub": InputFormat(_read_office, "document", (".epub",)),
    "ods": InputFormat(excel.read_other, "rows", (".ods",)),
    "doc": InputFormat(_read_office, "document", (".doc", ".ppt"), _OLD_OFFICE),
    "xls": InputFormat(excel.read_other, "rows", (".xls",), _OLD_OFFICE),
    "zip": InputFormat(archives.read_zip, "files", (".zip",), rb"PK\x03\x04|PK\x05\x06"),
    "tar": InputFormat(archives.read_tar, "files", (".tar", ".tgz", ".tbz2", ".txz"), rb".{257}ustar[ \0]"),
    "mbox": InputFormat(mailbox.read, "files", (".mbox", ".mbx")),
}
