"""Jupyter notebooks: each cell as it was typed, and then what the cells printed."""

import json
from typing import Any

from hf_watermark._util.decoding import NotedText, decode, pictures_note
from hf_watermark.detection.conversation import strings_in
from hf_watermark.tools.readers.web_page import visible_text

_READ = ("text/plain", "text/html", "text/markdown", "text/latex", "application/json")


def extract(content: bytes, encoding: str | None) -> NotedText:
    source, notes = decode(content, encoding)
    try:
        notebook = json.loads(source)
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not a notebook: its JSON is broken ({error.msg}, line {error.lineno}).") from None
    # Notebooks before version 4 have worksheets.
    cells = [cell for sheet in notebook.get("worksheets", [notebook]) for cell in sheet["cells"]]
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    texts = ["".join(cell.get("source") or cell.get("input", "")) for cell in cells]
    texts += [text for cell in cells for text in _outputs_of(cell)]
    pictures = sum(any(media_type not in _READ for media_type in output.get("data", ())) for output in outputs)
    pictures += sum(len(cell.get("attachments", ())) for cell in cells)
    return NotedText("\n\n".join(filter(str.strip, texts)), notes + pictures_note(pictures))


def _outputs_of(cell: dict[str, Any]) -> list[str]:
    """What is printed bit by bit is saved as many outputs, and warnings on the other stream may lie between them."""
    pieces: dict[object, list[str]] = {}
    for number, output in enumerate(cell.get("outputs", ())):
        is_stream = output.get("output_type") == "stream"
        pieces.setdefault(output.get("name", output.get("stream")) if is_stream else number, []).append(
            _printed(output)
        )
    return list(map("".join, pieces.values()))


def _printed(output: dict[str, Any]) -> str:
    data = output.get("data", {})
    if "text/html" in data and "text/markdown" not in data:
        return visible_text("".join(data["text/html"]))
    # The plain form of any richer output may be only the name of its class.
    if richer := next((media_type for media_type in ("text/markdown", "text/latex") if media_type in data), None):
        return "".join(data[richer])
    if "application/json" in data:
        return "\n\n".join(strings_in(data["application/json"]))
    return "".join(output.get("text") or data.get("text/plain") or output.get("evalue", ""))
