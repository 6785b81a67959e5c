"""From one file to its records."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hf_watermark.readers.contents import Content, prompt_to_answer, text_to_test
from hf_watermark.readers.fields import OF_REQUEST, group_in, name_in
from hf_watermark.readers.inputs import InputFormat
from hf_watermark.readers.inputs.rows import FieldError, Source, column_named
from hf_watermark.readers.notes import Note
from hf_watermark.readers.records import Layout, Record, label_of


def records_of(name: str, path: Path, index: int, layout: Layout, turns: tuple[bool, ...]) -> Iterator[Record]:
    """Yield the records of a corpus's file number `index`, at those of the `turns` that are this process's."""
    others = tuple(filter(None, ("id", layout.prompt_field, layout.name_field, layout.group_field)))
    source = Source(
        name=label_of(name),
        open=lambda: path.open("rb"),
        field=layout.text_field,
        other_fields=others + OF_REQUEST * layout.chat,
        encoding=layout.encoding,
        turns=turns,
    )
    return _File(name, source, layout, (index,)).records()


@dataclass(frozen=True)
class _File:
    """`position` holds its number in the corpus."""

    name: str
    source: Source
    layout: Layout
    position: tuple[int]

    def records(self) -> Iterator[Record]:
        notes: dict[Note, None] = {}
        number = 0
        try:
            kind, of_format = self.layout.format_of(self.source)
            is_one = kind.holds in ("text", "document")
            if is_one and not self.source.turns[0]:
                return
            is_own = itertools.cycle([True] if kind.skips or is_one else self.source.turns)
            for row in itertools.chain(of_format, kind.read(self.source)):
                if isinstance(row, Note):
                    notes[row] = None
                    continue
                number, fields = row
                if not next(is_own) or fields is None:
                    continue
                found = self._parsed(kind, number, fields)
                found["notes"] = (*notes, *found.get("notes", ()))
                yield Record(self.name, number, **found, position=(*self.position, number))
        except (ValueError, OSError) as error:
            yield self.fault(error, number, tuple(notes))

    def fault(self, error: Exception, number: int = 0, notes: tuple[Note, ...] = ()) -> Record:
        position = (*self.position, number + 0.5)
        return Record(self.name, None, self.source.name, **_described(error), notes=notes, position=position)

    def _parsed(self, kind: InputFormat, number: int, fields: dict[str, Any] | ValueError) -> dict[str, Any]:
        layout, label = self.layout, self.source.name
        identity: str | int | float = label if kind.holds in ("text", "document") else f"{label}:{number}"
        group = None
        try:
            if isinstance(fields, ValueError):
                raise fields
            if layout.text_field != "id":
                identity = _identity(_id_in(fields), identity)
            group = layout.group_field and group_in(fields, layout.group_field)
            content = self._content(fields)
            found = content._asdict() | {"is_extracted": content.is_extracted or kind.holds == "document"}
            key_name = layout.name_field and name_in(fields, layout.name_field)
            return {"id": identity, "group": group, "key_name": key_name, **found}
        except ValueError as error:
            return {"id": identity, "group": group, **_described(error)}

    def _content(self, fields: dict[str, Any]) -> Content:
        layout = self.layout
        if layout.of_prompts:
            return prompt_to_answer(fields, layout.text_field, chat=layout.chat)
        return text_to_test(fields, layout.text_field, layout.prompt_field, chat=layout.chat)


def _id_in(fields: dict[str, Any]) -> Any:
    return fields["id"] if "id" in fields else fields.get(column_named(list(fields), "id") or "id")


def _identity(given: Any, default: str | int | float) -> str | int | float:
    if given in (None, ""):
        return default
    return given if isinstance(given, int) or (isinstance(given, float) and math.isfinite(given)) else str(given)


def _described(error: Exception) -> dict[str, Any]:
    return {"error": getattr(error, "strerror", None) or str(error), "lacks_field": isinstance(error, FieldError)}
