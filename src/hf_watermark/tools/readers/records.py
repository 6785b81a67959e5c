"""A text and its place in the input, and how the input is to be read."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

from hf_watermark._util.decoding import Note
from hf_watermark._util.validation import look_up
from hf_watermark.detection.conversation import Conversation, Prompt
from hf_watermark.tools.readers import rows
from hf_watermark.tools.readers.contents import Decode
from hf_watermark.tools.readers.recognition import INPUT_FORMATS, InputFormat, archive_format, format_of

STANDARD_INPUT = "-"


@dataclass(frozen=True)
class Record:
    """A text and its place, or else the `error` at that place. `row` is None where the whole file is at fault.

    A text that `is_extracted` does not stand in its file as it is, so offsets into it mean nothing there.
    """

    file: str
    row: int | None
    id: str | int | float
    text: str = ""
    prompt: Prompt = None
    error: str | None = None
    lacks_field: bool = False
    is_extracted: bool = False
    # The name whose derived key is to mark it.
    key_name: str | None = None
    notes: tuple[Note, ...] = ()
    # Orders the records of a corpus: the number of the file, that of each member on the way into it, and the row.
    # A fault of the file lies between two rows.
    position: tuple[float, ...] = (0, 1)
    group: str | int | None = None
    # The text and the prompt of each record that it stands for, if it is a group of them.
    members: tuple[tuple[str, Prompt], ...] = ()

    @property
    def label(self) -> str:
        return label_of(self.file)

    @property
    def request(self) -> str | Conversation:
        """What a model is to answer, if this is a record of prompts."""
        return self.prompt if isinstance(self.prompt, Conversation) else self.text

    @property
    def place(self) -> str:
        return self.label if self.row is None else f"{self.label}, row {self.row}"

    def result(self, **fields: Any) -> dict[str, Any]:
        return {"id": self.id, "file": self.file, "row": self.row, **fields}


@dataclass(frozen=True)
class Layout:
    """How to read records. `field` and `input_format` are None unless stated, since prompts have other defaults."""

    field: str | None = None
    prompt_field: str | None = None
    input_format: str | None = None
    encoding: str | None = None
    of_prompts: bool = False
    name_field: str | None = None
    chat: bool = False
    group_field: str | None = None
    # Without this, a field of token ids is refused.
    decode: Decode | None = None
    # A file that was sent to the service. Its tables are refused, it never touches the disk, and errors name no option.
    is_upload: bool = False

    def __post_init__(self) -> None:
        if self.input_format is not None:
            look_up(INPUT_FORMATS, self.input_format, "input format")
        try:
            " ".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"Unknown encoding {self.encoding!r}. Give a name such as cp1251 or shift_jis.") from None

    @property
    def text_field(self) -> str:
        return self.field or ("prompt" if self.of_prompts else "text")

    @property
    def default_format(self) -> str:
        return "lines" if self.of_prompts else "text"

    @property
    def finds_chats(self) -> bool:
        """Whether a row that lacks the default field is searched for a conversation."""
        return self.field is None and not self.of_prompts

    def identity(self) -> str:
        """Return what the records depend on."""
        return repr(replace(self, decode=None))

    def format_of(self, source: rows.Source) -> tuple[InputFormat, list[Note]]:
        has_field = bool(self.field or self.name_field or self.group_field)
        stated = self.input_format
        name, notes = format_of(source, self.default_format, has_field=has_field) if stated is None else (stated, [])
        # As with a folder, a stated format is that of the files inside.
        if self.input_format and INPUT_FORMATS[name].holds != "files" and (archive := archive_format(source)):
            name = archive
        input_format = INPUT_FORMATS[name]
        if input_format.holds == "files":
            return input_format, []
        if self.is_upload and input_format.holds == "rows" and name != "sse":
            raise ValueError("it is a table or a list of records, which the service does not read. Send each text.")
        if self.field and input_format.holds != "rows":
            notes.append(Note(f"The file is read as {name}, which has no fields.", "So --field is not used for it."))
        if self.encoding and input_format.signature:
            notes.append(Note(f"The file is read as {name}.", "So --encoding is not used for it."))
        return input_format, notes


class Records(Protocol):
    """What a job runs over."""

    def share(self, rank: int, size: int) -> Iterator[Record]: ...

    def digest(self) -> str: ...

    def digests(self) -> dict[str, str]:
        """Return a digest of each part of the input, under words that describe that part."""

    def grown(self) -> list[str]:
        """Return the names of the files that are longer than when they were listed."""


def label_of(name: str) -> str:
    return "standard input" if name == STANDARD_INPUT else name
