"""From a folder to its files, from a file to its records and those inside it, and from a row to its text."""

import io
import itertools
import math
import os
import stat
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple

from hf_watermark._util.decoding import AdvisedError, Note
from hf_watermark._util.storing import no_temporary_file
from hf_watermark.detection.conversation import other_text_fields
from hf_watermark.tools.readers.archives import MEMBER_DAMAGE, is_hidden
from hf_watermark.tools.readers.arrow import dataset_files, is_of_dataset
from hf_watermark.tools.readers.chat_logs import CHAT_COLUMNS, Chat, chat_in, chat_in_stream
from hf_watermark.tools.readers.contents import OF_REQUEST, Content, group_in, name_in, prompt_to_answer, text_to_test
from hf_watermark.tools.readers.recognition import INPUT_FORMATS, InputFormat
from hf_watermark.tools.readers.records import Layout, Record, label_of
from hf_watermark.tools.readers.rows import MIB, Allowance, FieldError, Member, NotedFields, Source, column_named

# An archive of mailboxes, whose messages have archives attached, takes four.
MAX_NESTING = 6
_IN_MEMORY = 8 * MIB
_CHANGED = "it was cut short during the run, so some of its text may not have been read. Run it again."


class FileState(NamedTuple):
    """A file's size, or else the `problem` that keeps it from being read."""

    size: int = 0
    problem: str | None = None

    @classmethod
    def of(cls, path: Path) -> "FileState":
        try:
            status = path.stat()
            if stat.S_ISDIR(status.st_mode):
                os.scandir(path).close()
        except OSError as error:
            is_link = os.path.islink(path)  # noqa: PTH114  Unlike Path.is_symlink, this never raises.
            return cls(problem=f"it {'is a link to something that ' * is_link}cannot be opened ({error.strerror}).")
        if stat.S_ISDIR(status.st_mode):
            return cls(problem="it is a folder whose files could not be listed.")
        return cls(status.st_size) if stat.S_ISREG(status.st_mode) else cls(problem="it is a pipe, socket or device.")

    def was_cut(self, path: Path) -> bool:
        """Say whether the file is now shorter. A log that has grown or was renamed has lost nothing."""
        now = FileState.of(path)
        return now.problem is None and now.size < self.size


def files_below(folder: Path) -> list[Path]:
    """Return all files but the hidden ones, in order of name. A folder that cannot be listed is returned as one.

    Links are followed, but each folder is entered once, and by its own name if it has one here.
    """
    files: list[Path] = []
    pending, entered = deque([folder]), set()
    while pending:
        place = pending.popleft()
        try:
            # Some file systems give every folder the same number, so paths tell them apart.
            if (real := os.path.realpath(place)) in entered:
                continue
            entered.add(real)
            shown = sorted(path for path in place.iterdir() if not is_hidden(path.name))
            of_dataset = dataset_files(place)
        except OSError:
            files.append(place)
            continue
        folders = set(filter(os.path.isdir, shown))
        others = (path for path in shown if path not in folders)
        files += others if of_dataset is None else [*of_dataset, *itertools.filterfalse(is_of_dataset, others)]
        pending.extendleft(path for path in shown if path in folders and not path.is_symlink())
        pending.extend(path for path in shown if path in folders and path.is_symlink())
    return sorted(files)


def records_of(
    name: str, path: Path, index: int, layout: Layout, turns: tuple[bool, ...], listed: FileState
) -> Iterator[Record]:
    """Yield the records of a corpus's file number `index`, at those of the `turns` that are this process's.

    `listed` is the file's state when the run began.
    """
    others = tuple(filter(None, ("id", layout.prompt_field, layout.name_field, layout.group_field)))
    source = Source(
        name=label_of(name),
        open=lambda: path.open("rb"),
        field=layout.text_field,
        other_fields=others + OF_REQUEST * layout.chat,
        encoding=layout.encoding,
        allowance=Allowance(listed.size),
        fallback_fields=CHAT_COLUMNS * layout.finds_chats,
    )
    file = _File(name, source, layout, (index,), turns=turns)
    if listed.problem:
        yield file.fault(ValueError(listed.problem))
        return
    for record in file.records():
        if record.row is None and len(record.position) == 2:
            # A file has only one fault, and its change is the cause of any other.
            yield replace(record, error=_CHANGED) if listed.was_cut(path) else record
            return
        yield record
    if listed.was_cut(path):
        yield file.fault(ValueError(_CHANGED), sys.maxsize)


def records_in(source: Source, layout: Layout) -> Iterator[Record]:
    """Yield the records of a file that is no part of a corpus."""
    return _File(source.name, source, layout, (0,)).records()


@dataclass(frozen=True)
class _File:
    """`position` holds its number in the corpus, and in each file that it lies in.

    The `outer_notes` are those of such a file that has no record of its own. Of its rows, this process takes those
    whose turn, of the `turns` in a cycle, is true.
    """

    name: str
    source: Source
    layout: Layout
    position: tuple[float, ...]
    outer_notes: tuple[Note, ...] = ()
    turns: tuple[bool, ...] = (True,)

    def records(self) -> Iterator[Record]:
        notes = dict.fromkeys(self.outer_notes)
        number, has_rows, has_told = 0, False, True
        try:
            input_format, of_format = self.layout.format_of(self.source)
            is_one = input_format.holds in ("text", "document")
            if is_one and not self.turns[0]:
                return
            is_own = itertools.cycle([True] if is_one else self.turns)
            for row in itertools.chain(of_format, input_format.read(self.source)):
                if isinstance(row, Note):
                    has_told &= row in notes
                    notes[row] = None
                    continue
                (number, fields), has_told = row, True
                if not next(is_own):
                    continue
                if isinstance(fields, Member):
                    # A mail with no text has no record of its own to tell what else in it was not read.
                    yield from self._inside(fields, number, input_format, () if has_rows else tuple(notes))
                else:
                    fields, of_row = fields if isinstance(fields, NotedFields) else (fields, [])
                    parsed, has_rows = self._parsed(input_format, number, fields), True
                    parsed["notes"] = (*notes, *of_row, *parsed.get("notes", ()))
                    yield Record(self.name, number, **parsed, position=(*self.position, number))
            if notes and not (number and has_told):
                raise ValueError("it has no more rows." if number else "it has no rows.")
        except (ValueError, OSError) as error:
            yield self.fault(error, number, tuple(notes))

    def fault(self, error: Exception, number: int = 0, notes: tuple[Note, ...] = ()) -> Record:
        position = (*self.position, number + 0.5)
        return Record(self.name, None, self.source.name, **self._described(error), notes=notes, position=position)

    def _inside(self, member: Member, number: int, holder: InputFormat, notes: tuple[Note, ...]) -> Iterator[Record]:
        name, stated = f"{self.source.name}/{member.name}", self.layout.input_format
        is_of_members = holder.holds == "files" and stated is not None and INPUT_FORMATS[stated].holds != "files"
        layout = replace(self.layout, input_format=member.input_format or (stated if is_of_members else None))
        inner = _File(name, replace(self.source, name=name), layout, (*self.position, number), notes)
        with ExitStack() as stack:
            try:
                if len(self.position) > MAX_NESTING:
                    raise ValueError(f"it lies inside more than the limit of {MAX_NESTING} other files. Unpack them.")
                copy = _copy_of(member, stack, in_memory=layout.is_upload)
            except ValueError as error:
                yield inner.fault(error, 0, notes)
            else:
                yield from replace(inner, source=replace(inner.source, open=copy)).records()

    def _parsed(self, input_format: InputFormat, number: int, fields: dict[str, Any] | ValueError) -> dict[str, Any]:
        layout, label = self.layout, self.source.name
        identity: str | int | float = label if input_format.holds in ("text", "document") else f"{label}:{number}"
        group = None
        try:
            if isinstance(fields, ValueError):
                raise fields
            if layout.text_field != "id":
                identity = _identity(_id_in(fields, is_in_batch=layout.finds_chats), identity)
            group = layout.group_field and group_in(fields, layout.group_field)
            content, given = content_of(fields, layout, is_row=input_format.holds == "rows")
            parsed = content._asdict() | {"is_extracted": content.is_extracted or input_format.holds == "document"}
            key_name = layout.name_field and name_in(fields, layout.name_field)
            return {"id": _identity(given, identity), "group": group, "key_name": key_name, **parsed}
        except ValueError as error:
            return {"id": identity, "group": group, **self._described(error)}

    def _described(self, error: Exception) -> dict[str, Any]:
        cause = error.cause if self.layout.is_upload and isinstance(error, AdvisedError) else str(error)
        return {"error": getattr(error, "strerror", None) or cause, "lacks_field": isinstance(error, FieldError)}


def _copy_of(member: Member, stack: ExitStack, *, in_memory: bool) -> Callable[[], BinaryIO]:
    """Readers go over a file several times. A large member is kept in a temporary file, until the `stack` closes."""
    if isinstance(member.open, ValueError):
        raise member.open
    pieces = _pieces_of(member.open, stack)
    if in_memory:
        return partial(io.BytesIO, b"".join(pieces))
    if len(start := next(pieces, b"")) < _IN_MEMORY:
        return partial(io.BytesIO, start)
    try:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "member")
        with path.open("wb") as file:
            file.writelines(itertools.chain([start], pieces))
    except OSError as error:
        raise ValueError(f"it {no_temporary_file(error)}") from None
    return lambda: path.open("rb")


def _pieces_of(open_member: Callable[[], IO[bytes]], stack: ExitStack) -> Iterator[bytes]:
    try:
        yield from iter(partial(stack.enter_context(open_member()).read, _IN_MEMORY), b"")
    except MEMBER_DAMAGE as error:
        raise ValueError(f"it is damaged, or cannot be unpacked ({error}).") from None


def _id_in(fields: dict[str, Any], *, is_in_batch: bool) -> Any:
    if is_in_batch and "custom_id" in fields and "text" not in fields:
        return fields["custom_id"]
    return fields["id"] if "id" in fields else fields.get(column_named(list(fields), "id") or "id")


def _identity(given: Any, default: str | int | float) -> str | int | float:
    if given in (None, ""):
        return default
    return given if isinstance(given, int) or (isinstance(given, float) and math.isfinite(given)) else str(given)


def content_of(fields: dict[str, Any], layout: Layout, *, is_row: bool) -> tuple[Content, Any]:
    """Return the content, and any id that its kind of log gives it. Unless it `is_row`, the text is the only field."""
    if layout.of_prompts:
        return prompt_to_answer(fields, layout.text_field, chat=layout.chat), None
    text_field = column_named(list(map(str, fields)), "text") if layout.finds_chats and is_row else None
    text = fields.get(text_field or "text")
    # Many logs have a field of that name which is null or empty.
    is_blank = text is None or (isinstance(text, str) and not text.strip())
    if layout.finds_chats and is_blank and (chat := chat_in(fields)) is not None:
        return _of_chat(chat, fields, layout), chat.id
    try:
        decode = layout.decode if layout.field and is_row else None
        content = text_to_test(fields, layout.text_field, layout.prompt_field, chat=layout.chat, decode=decode)
    except FieldError:
        if not layout.finds_chats or (chat := chat_in(fields)) is None:
            raise
        return _of_chat(chat, fields, layout), chat.id
    if layout.input_format not in ("text", "lines") and (chat := chat_in_stream(content.text)) is not None:
        content = _of_chat(chat, fields, layout)
    elif text_field and content.is_extracted:
        content = content._replace(notes=[_read_as("a list of messages"), *content.notes])
    if text_field and len(fields) > 1:
        unread = other_text_fields(fields, text_field, "prompt", layout.prompt_field or "", read=content.text)
        content = content._replace(notes=content.notes + _not_read(unread))
    return content, None


def _of_chat(chat: Chat, fields: dict[str, Any], layout: Layout) -> Content:
    if not chat.request["messages"]:
        raise ValueError(f"it is {chat.description}, but has no messages.")
    content = text_to_test(fields | chat.request, "messages", layout.prompt_field, chat=layout.chat)
    unread = [name for name in chat.unread if name != layout.prompt_field]
    return content._replace(notes=[_read_as(chat.description), *chat.notes, *content.notes, *_not_read(unread)])


def _read_as(description: str) -> Note:
    return Note(f"The row is read as {description}, of which the assistant's text is checked.")


def _not_read(names: Sequence[str]) -> list[Note]:
    return [Note(f"Its other fields are not read: {', '.join(names[:10])}.", "Name one with --field.")] * bool(names)
