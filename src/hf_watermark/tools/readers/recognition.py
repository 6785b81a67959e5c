"""The table of input formats, and how a file's format is told from its content and its name."""

import io
import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import PurePath
from typing import Any, Literal

from hf_watermark._util.decoding import Note, glance, open_text
from hf_watermark.detection.replies import is_chunk
from hf_watermark.tools.readers import (
    archives,
    arrow,
    delimited,
    excel,
    json_records,
    latex,
    mail,
    notebook,
    office,
    pdf,
    rows,
    web_page,
)
from hf_watermark.tools.readers.chat_logs import chat_in
from hf_watermark.tools.readers.delimited import find_header
from hf_watermark.tools.readers.isolation import reader
from hf_watermark.tools.readers.mail import ENVELOPE
from hf_watermark.tools.readers.rows import Row, Source, column_of, width

# By a folder in the package, or by the end of its media type.
_PACKAGES = {"word": "docx", "xl": "xlsx", "ppt": "pptx", "text": "odt", "presentation": "odp", "spreadsheet": "ods"}
_PACKAGES["application/epub+zip"] = "epub"
# Many programs give these names to plain text, HTML or CSV.
_MISNAMED = ("doc", "xls", "rtf")
_JSON_START = re.compile(r'(\[\s*)?(\{\s*".*)', re.S)
_HTML_START = re.compile(r"(<\?xml[^>]*>\s*)?<(!doctype\s+html|html)\b", re.I)
_MAIL_START = re.compile(r"From \S+ |(\d+ *\n)?[\w-]+:")
# A month of a quiet mailing list has one message.
_ONE_MESSAGE = re.compile(rb"From [^\r\n]* at [^\r\n]*\r?\nFrom: ")
_MIME_HEADER = re.compile(r"^(mime-version|content-transfer-encoding):", re.I | re.M)


@dataclass(frozen=True)
class InputFormat:
    """A file `holds` rows with fields, texts one a line, one text, a document whose text is extracted, or files."""

    read: Callable[[Source], Iterator[Row]]
    holds: Literal["rows", "lines", "text", "document", "files"]
    extensions: tuple[str, ...] = ()
    # A pattern for the start of a binary format, which is then known under any name.
    signature: bytes | None = None


def _is_readable(name: str, content: bytes) -> bool:
    """Say whether an attachment is of a format that we read."""
    source = Source(name, partial(io.BytesIO, content), "text", (), None)
    with suppress(ValueError):
        if format_of(source, "text", has_field=False)[0] == "text":
            # Any code page will do here, since this only tells text from other things.
            open_text(io.BytesIO(source.head()), "latin-1" if b"\0" not in content[:99] else None)
        return bool(content)
    return False


_OLD_OFFICE = rb"\xd0\xcf\x11\xe0"
_read_office = reader(office.extract)

INPUT_FORMATS = {
    "text": InputFormat(rows.read_whole, "text"),
    "lines": InputFormat(rows.read_each_line, "lines"),
    "jsonl": InputFormat(json_records.read_lines, "rows", (".jsonl", ".ndjson")),
    "json": InputFormat(json_records.read_values, "rows", (".json",)),
    "sse": InputFormat(json_records.read_events, "rows", (".sse",)),
    "csv": InputFormat(delimited.read, "rows", (".csv", ".tsv")),
    "parquet": InputFormat(arrow.read_parquet, "rows", (".parquet",), rb"PAR1\x15"),
    "arrow": InputFormat(arrow.read_arrow, "rows", (".arrow", ".arrows", ".feather"), rb"ARROW1\0|\xff{4}..\0\0"),
    "html": InputFormat(reader(web_page.extract), "document", (".html", ".htm", ".xhtml")),
    "eml": InputFormat(reader(mail.extract, _is_readable), "document", (".eml", ".emlx", ".mht", ".mhtml")),
    "docx": InputFormat(reader(office.extract_word), "document", (".docx", ".docm"), rb"PK\x03\x04.*word/\w+\.xml"),
    "xlsx": InputFormat(excel.read, "rows", (".xlsx", ".xlsm"), rb"PK\x03\x04.*xl/worksheets/"),
    "pdf": InputFormat(reader(pdf.extract, _is_readable), "document", (".pdf",), rb"(\xef\xbb\xbf)?\s*%PDF-"),
    "ipynb": InputFormat(reader(notebook.extract), "document", (".ipynb",)),
    "tex": InputFormat(reader(latex.extract), "document", (".tex", ".latex", ".ltx")),
    "odt": InputFormat(_read_office, "document", (".odt", ".ott", ".fodt"), office.FLAT_START),
    "odp": InputFormat(_read_office, "document", (".odp", ".fodp"), office.FLAT_START),
    "rtf": InputFormat(_read_office, "document", (".rtf",), rb"\{\\rtf"),
    "pptx": InputFormat(_read_office, "document", (".pptx", ".pptm", ".ppsx")),
    "epub": InputFormat(_read_office, "document", (".epub",)),
    "ods": InputFormat(excel.read_other, "rows", (".ods",)),
    "doc": InputFormat(_read_office, "document", (".doc", ".ppt"), _OLD_OFFICE),
    "xls": InputFormat(excel.read_other, "rows", (".xls",), _OLD_OFFICE),
    "zip": InputFormat(archives.read_zip, "files", (".zip",), rb"PK\x03\x04|PK\x05\x06"),
    "tar": InputFormat(archives.read_tar, "files", (".tar", ".tgz", ".tbz2", ".txz"), rb".{257}ustar[ \0]"),
    "mbox": InputFormat(mail.read_mailbox, "files", (".mbox", ".mbx")),
}
_BY_EXTENSION = {extension: name for name in INPUT_FORMATS for extension in INPUT_FORMATS[name].extensions}
_SIGNATURES = {name: format.signature for name, format in INPUT_FORMATS.items() if format.signature}


def extension_of(name: str) -> str:
    path = PurePath(name.lower())
    return (path.with_suffix("") if path.suffix in rows.EXTENSIONS else path).suffix


def format_of(source: Source, default: str, *, has_field: bool) -> tuple[str, list[Note]]:
    """Return the name of a file's format. `has_field` says that the user named one, and so expects a table."""
    head, extension = source.head(), extension_of(source.name)
    named = _BY_EXTENSION.get(extension)
    signed = [name for name, signature in _SIGNATURES.items() if re.match(signature, head, re.S)]
    if "zip" in signed:
        # Of a package that is damaged or compressed, only the name and the start can tell.
        return _package_format(source) or (named if named in (*signed, *_PACKAGES.values()) else signed[0]), []
    if signed:
        return named if named in signed else signed[0], []
    first = head.lstrip(b"\r\n")
    if ENVELOPE.match(first) and (len(ENVELOPE.findall(first)) > 1 or (named is None and _ONE_MESSAGE.match(first))):
        return "mbox", []
    if named in _MISNAMED:
        named = None
    start = glance(head, source.encoding).lstrip()
    if named in (None, "json", "jsonl") and not _JSON_START.match(start) and json_records.is_event_stream(start):
        return "sse", []
    if named in ("json", "jsonl"):
        return _json_layout(start, named), []
    if named is not None:
        return named, []

    guessed, is_sure = _by_content(start, source.field, has_field)
    if guessed is None:
        return default, []
    # A model may itself write JSON or HTML, and then the mark is in the source.
    if has_field or (is_sure and not (guessed == "html" and extension not in ("", ".doc", ".xls"))):
        note = Note(f"The file is read as {guessed}, by its content.", "--input-format overrides that.")
        return guessed, [] if has_field else [note]
    way = "--input-format html" if guessed == "html" else "--field with the name of the text's field"
    return default, [Note(f"The file looks like {guessed}, but is read as plain text.", f"To change that, pass {way}.")]


def archive_format(source: Source) -> str | None:
    """Return `zip` or `tar`, if the file is one by its content."""
    with suppress(ValueError):
        name = format_of(source, "text", has_field=False)[0]
        signature = INPUT_FORMATS[name].signature
        return name if name in ("zip", "tar") and re.match(signature or b"", source.head(), re.S) else None
    return None


def _package_format(source: Source) -> str | None:
    """Office files are zip files, which are told apart by their parts."""
    with suppress(*archives.MEMBER_DAMAGE, RuntimeError), source.open() as file:
        archive = rows.open_zip(file)
        names = archive.namelist()
        if "[Content_Types].xml" in names:
            return next((_PACKAGES[start] for name in names if (start := name.partition("/")[0]) in _PACKAGES), None)
        if "mimetype" in names and archive.getinfo("mimetype").compress_size < 200:
            media_type = archive.open("mimetype").read(200).decode().strip()
            return _PACKAGES.get(media_type.removesuffix("-template").rpartition(".")[2], "zip")
        return None if extension_of(source.name) in (".docx", ".xlsx") else "zip"
    return None


def _by_content(start: str, field: str, has_field: bool) -> tuple[str | None, bool]:
    if opening := _JSON_START.match(start):
        record = _first_value(opening[2])
        # A first record that is too long to glance at still shows its first field.
        if isinstance(record, dict) or has_field or len(start) > 2**18:
            is_sure = bool(column_of(list(record), field)) if record else f'"{field}"' in start
            with suppress(ValueError):
                is_sure = is_sure or (field == "text" and isinstance(record, dict) and _is_log(record))
            return _json_layout(start, "jsonl"), is_sure
    if _HTML_START.match(start):
        return "html", True
    headers = re.sub(r"\r\n?", "\n", start).partition("\n\n")[0]
    if _MAIL_START.match(headers) and _MIME_HEADER.search(headers):
        return "eml", True
    with suppress(ValueError):
        header = find_header(re.split(r"\r\n?|\n", start[:10_000])[:1], field)
        if has_field or (width(header.names) > 1 and not header.is_spaced):
            return "csv", False
    return None, False


def _is_log(record: dict[str, Any]) -> bool:
    return is_chunk(record) or chat_in(record) is not None


def _json_layout(start: str, named: str) -> str:
    """JSON Lines can go on after a broken record, so it is preferred wherever the lines look like it."""
    lines = [line.strip() for line in re.split(r"[\r\n]+", start[: 2**18], maxsplit=20)[:20] if line.strip()]
    if start.startswith("["):
        return "json" if named == "json" or _JSON_START.match(start) else "jsonl"
    is_pretty = len(lines) > 1 and start.startswith("{") and not any(map(_is_whole_object, lines[:2]))
    return "json" if is_pretty and (lines[0] == "{" or isinstance(_first_value(start), dict)) else "jsonl"


def _is_whole_object(line: str) -> bool:
    return line.startswith("{") and line.endswith("}")


def _first_value(start: str) -> Any:
    with suppress(ValueError, RecursionError):
        return json.JSONDecoder().raw_decode(start)[0]
    return None
