"""From a request's body to its texts, in memory alone."""

import codecs
import hashlib
import io
import json
import math
import time
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from pydantic import ValidationError
from python_multipart.multipart import Field, File, FormParser, parse_options_header

from hf_watermark._util.redaction import one_line, printable
from hf_watermark.detection.conversation import Prompt
from hf_watermark.detection.inputs import texts_and_prompts
from hf_watermark.tools.readers.reading import records_in
from hf_watermark.tools.readers.records import Layout
from hf_watermark.tools.readers.rows import Allowance, Source
from hf_watermark.tools.service.access import MAX_TEXTS, Limits, Refusal
from hf_watermark.tools.service.receipts import ContentKind
from hf_watermark.tools.service.schemas import BatchRequest, TextRequest

JSON, FORM = "application/json", "multipart/form-data"

_MOST_NOTES, _LONGEST_NOTE = 50, 400
_NOT_ONE_FILE = "Send a form with one field, `file`, which holds a file."


class Part(NamedTuple):
    """One of the texts in a file, such as a mail's body or an attachment."""

    name: str
    text: str


@dataclass(frozen=True)
class Submission:
    """`sha256` is that of what was sent. `notes` say what of a file was not read."""

    kind: ContentKind
    sha256: str
    parts: tuple[Part, ...] = field(repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)
    prompt: Prompt = field(default=None, repr=False)
    prompt_sha256: str | None = None


def from_json(body: bytes, limits: Limits) -> Submission:
    """A prompt can change a helper model's figures, so the receipt is bound to it too."""
    try:
        request = TextRequest.model_validate_json(body.removeprefix(codecs.BOM_UTF8))
    except ValidationError:
        form = '{"text": "..."}'
        raise Refusal(422, f"Send JSON in UTF-8 of the form {form}, with no other field but a text's prompt.") from None
    submission = from_text(request.text, limits)
    if not request.prompt:
        return submission
    written = request.prompt if isinstance(request.prompt, str) else json.dumps(request.prompt, sort_keys=True)
    try:
        (prompt,) = texts_and_prompts(request.text, [request.prompt])[1]
    except (TypeError, ValueError, RecursionError):
        raise Refusal(422, "A prompt is a string, or a list of messages with a role and a content.") from None
    _check_length(len(written), limits)
    return replace(submission, prompt=prompt, prompt_sha256=hashlib.sha256(written.encode()).hexdigest())


def from_text(text: str, limits: Limits) -> Submission:
    _check_length(len(text), limits)
    return Submission("text", hashlib.sha256(text.encode()).hexdigest(), (Part("", text),))


def from_batch(body: bytes, limits: Limits) -> list[Submission | Refusal]:
    """Each text is judged as if it had come alone, so that a bad one costs only its own result."""
    try:
        # Pydantic's parser would refuse the whole body for half a surrogate pair in one text.
        texts = BatchRequest.model_validate(json.loads(body.decode("utf-8-sig"))).texts
    except (ValueError, RecursionError):
        form = f'{{"texts": ["...", ...]}} with up to {MAX_TEXTS} texts'
        raise Refusal(422, f"Send JSON in UTF-8 of the form {form}, with no other field.") from None

    def judged(item: object) -> Submission | Refusal:
        try:
            return from_json(json.dumps({"text": item} if isinstance(item, str) else item).encode(), limits)
        except Refusal as refusal:
            return refusal

    return list(map(judged, texts))


def from_form(body: bytes, content_type: str, limits: Limits) -> Submission:
    return from_file(*_only_file(body, content_type), limits)


def from_file(name: str, content: bytes, limits: Limits) -> Submission:
    """Read a file and those inside it, as the command does. One inside that cannot be read gets a note."""
    allowance, deadline = Allowance(most=limits.max_unpacked), time.monotonic() + limits.seconds
    source = Source(name, partial(io.BytesIO, content), "text", (), None, seconds=limits.seconds, allowance=allowance)
    parts: list[Part] = []
    causes, unread, notes, characters = [], [], [], 0
    for number, record in enumerate(records_in(source, Layout(is_upload=True)), 1):
        # A receipt is for the file's bytes under any name, so its notes leave that name out.
        inner = record.file.removeprefix(name).removeprefix("/")
        if record.error is None:
            parts.append(Part(_plain(inner or name), record.text))
            _check_length(characters := characters + len(record.text), limits)
        else:
            # Of the files that have fields, only streams are read here.
            cause = "it is a stream of events, in a protocol that is not known." if record.lacks_field else record.error
            causes.append(f"{inner}: {cause}" if inner else cause)
            unread.append(f"{repr(inner) if inner else 'A part of the file'} is not read: {cause}")
        notes += [f"In {inner!r}: {note.text}" if inner else note.text for note in record.notes]
        if number > MAX_TEXTS:
            raise Refusal(413, f"The file holds more than the limit of {MAX_TEXTS} files or messages. Split it.")
        if inner and time.monotonic() > deadline:
            raise Refusal(422, f"The file takes more than the limit of {limits.seconds:g} seconds to read. Split it.")
    if not parts:
        raise Refusal(422, f"The file cannot be read: {_plain(causes[0] if causes else 'it holds no text.')}")
    told = list(dict.fromkeys(map(_plain, unread + notes)))
    if len(told) > _MOST_NOTES:
        told[_MOST_NOTES:] = [f"{len(told) - _MOST_NOTES:,} more notes on what was not read are not shown."]
    return Submission("file", hashlib.sha256(content).hexdigest(), tuple(parts), tuple(told))


def _plain(words: str) -> str:
    """A name in a file may be of any length, and hold anything. The cause stands at the end, so the middle is cut."""
    words, half = one_line(printable(words)), _LONGEST_NOTE // 2
    return words if len(words) <= _LONGEST_NOTE else f"{words[:half]}…{words[-half:]}"


def _check_length(characters: int, limits: Limits) -> None:
    if characters > limits.max_characters:
        raise Refusal(413, f"The text is longer than the limit of {limits.max_characters:,} characters. Split it.")


def _only_file(body: bytes, content_type: str) -> tuple[str, bytes]:
    files: list[File] = []

    def on_file(file: File) -> None:
        if files or file.field_name != b"file":
            raise ValueError
        files.append(file)

    def on_field(_: Field) -> None:
        raise ValueError

    try:
        boundary = parse_options_header(content_type)[1].get(b"boundary")
        parser = FormParser(FORM, on_field, on_file, boundary=boundary, config={"MAX_MEMORY_FILE_SIZE": math.inf})
        parser.write(body)
        parser.finalize()
        (file,) = files
    except ValueError:
        raise Refusal(422, _NOT_ONE_FILE) from None
    file.file_object.seek(0)
    return (file.file_name or b"").decode(errors="replace"), file.file_object.read()
