"""What readers tell beside the text. Their `advice` names options, so only the command line passes it on."""

from typing import NamedTuple


class Note(NamedTuple):
    """Says how a file was read, or what of it was not."""

    text: str
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.advice}".strip()


class NotedText(NamedTuple):
    text: str
    notes: list[Note]


class AdvisedError(ValueError):
    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(str(Note(cause, advice)))
        self.cause, self.advice = cause, advice


def pictures_note(count: int) -> list[Note]:
    return [Note(f"Any text in its pictures or embedded objects ({count}) is not read.")] if count else []
