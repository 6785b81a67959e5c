"""From a request's body to a text, in memory alone."""

import codecs
import hashlib
import io
import json
import math
from dataclasses import dataclass, field, replace

from pydantic import ValidationError
from python_multipart.multipart import Field, File, FormParser, parse_options_header

from hf_watermark._util.notes import AdvisedError, Note
from hf_watermark.chat.conversation import Prompt
from hf_watermark.detection.arguments import texts_and_prompts
from hf_watermark.readers.inputs.rows import Member, Source
from hf_watermark.readers.inputs.unpacking import opener_for
from hf_watermark.readers.recognition import INPUT_FORMATS, format_of
from hf_watermark.readers.records import Layout
from hf_watermark.readers.row_text import content_of
from hf_watermark.service.limits import MAX_TEXTS, Limits, Refusal
from hf_watermark.service.receipts import ContentKind
from hf_watermark.service.schemas import BatchRequest, TextRequest

JSON, FORM = "application/json", "multipart/form-data"

_MOST_NAMED = 100
_NOT_ONE_FILE = "Send a form with one field, `file`, which holds a file."


@dataclass(frozen=True)
class Submission:
    """`sha256` is that of what was sent. `notes` say what of a file was not read."""

    kind: ContentKind
    sha256: str
    text: str = field(repr=False)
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
    submission = Submission("text", hashlib.sha256(request.text.encode()).hexdigest(), _within(request.text, limits))
    if not request.prompt:
        return submission
    written = request.prompt if isinstance(request.prompt, str) else json.dumps(request.prompt, sort_keys=True)
    try:
        (prompt,) = texts_and_prompts(request.text, [request.prompt])[1]
    except (TypeError, ValueError, RecursionError):
        raise Refusal(422, "A prompt is a string, or a list of messages with a role and a content.") from None
    return replace(
        submission, prompt=prompt, prompt_sha256=hashlib.sha256(_within(written, limits).encode()).hexdigest()
    )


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
    name, content = _only_file(body, content_type)
    if opener_for(content[:10]):
        raise Refusal(422, "The file is compressed. Unpack it, and send the document itself.")
    source = Source(name, lambda: io.BytesIO(content), "text", (), None, seconds=limits.seconds)
    try:
        format, of_format = format_of(source, "text", has_field=False)
        # The answers in a saved stream are one text here, and are joined below.
        if (input_format := INPUT_FORMATS["text" if format == "sse" else format]).holds == "rows":
            raise ValueError("it is a table or a list of records, and one text is checked at a time.")
        if input_format.holds == "files":
            raise ValueError("it is an archive or a mailbox, and one text is checked at a time.")
        rows = [*of_format, *input_format.read(source)]
        fields, *attached = (row[1] for row in rows if not isinstance(row, Note))
        if isinstance(fields, Member):
            raise ValueError("it has no text but in its attachments. Save those, and send each.")
        if isinstance(fields, ValueError):
            raise fields
        given = fields if isinstance(fields, dict) else {"text": ""}
        extracted = content_of(given, Layout(), is_row=False)[0]
        if format == "sse" and not extracted.is_extracted:
            raise ValueError("it is a stream of events, in a protocol that is not known.")
    except ValueError as error:
        cause = error.cause if isinstance(error, AdvisedError) else error
        raise Refusal(422, f"The file cannot be read: {cause}") from None
    notes = tuple(row.text for row in [*rows, *extracted.notes] if isinstance(row, Note))
    names = (member.name for member in attached[:_MOST_NAMED] if isinstance(member, Member))
    notes += tuple(f"The attachment {name!r} is not read. Save it, and check that." for name in names)
    return Submission("file", hashlib.sha256(content).hexdigest(), _within(extracted.text, limits), notes)


def _within(text: str, limits: Limits) -> str:
    if len(text) > limits.max_characters:
        raise Refusal(413, f"The text is longer than the limit of {limits.max_characters:,} characters. Split it.")
    return text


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
