"""LaTeX, as the text that it would print, with its footnotes at the end. No other file is read."""

import re
from typing import Any

from hf_watermark._util.decoding import decode
from hf_watermark._util.notes import Note, NotedText
from hf_watermark.readers.inputs.rows import library

_AS_PRINTED = Note(
    "The file is read as the text that LaTeX prints.", "If a model wrote the source, pass --input-format text."
)
_INPUTS = Note("The files that it includes are not read with it.")
_HEADINGS = ("part", "chapter", "section", "subsection", "subsubsection", "paragraph", "subparagraph", "caption")
# pylatexenc would drop the arguments of these.
_WRAPPERS = ("texttt", "textsf", "textup", "textmd", "textnormal", "mbox", "title")
_VERBATIM = re.compile(r"\\begin\{(verbatim|lstlisting|minted)\}(.*?)(?:\\end\{\1\}|\Z)|\\verb(\W)(.*?)\3", re.S)
# Characters for private use, which keep what must not be taken for white space or for LaTeX.
_LINE_BREAK, _KEPT = "\ue000", "\ue001"


def extract(content: bytes, encoding: str | None) -> NotedText:
    latex2text = library("pylatexenc.latex2text", "documents", "LaTeX")
    source, notes = decode(content, encoding)
    source = re.sub(r"\r\n?", "\n", source).replace(_KEPT, "")
    body = source.partition("\\begin{document}")[2] or source
    kept = {str(match.start()): match[2] or match[4] or "" for match in _VERBATIM.finditer(body)}
    body = _VERBATIM.sub(lambda match: f"{_KEPT}{match.start()}{_KEPT}", body)
    # Commands that the parser does not know leave their arguments as text, which is what these need.
    body = re.sub(rf"\\(?:{'|'.join(_WRAPPERS)})\b|\\href\{{[^{{}}]*\}}", "", body)
    body = re.sub(rf"\\(?:{'|'.join(_HEADINGS)})\b\*?(\{{[^{{}}]*\}})?", r"\n\n\1\n\n", body)
    footnotes: list[str] = []

    def footnote(node: Any, l2tobj: Any) -> str:
        footnotes.append(l2tobj.nodelist_to_text(node.nodeargd.argnlist[-1:]))
        return ""

    context, spec = latex2text.get_default_latex_context_db(), latex2text.MacroTextSpec
    macros = [spec("footnote", footnote), spec("item", _LINE_BREAK), spec("\\", _LINE_BREAK), spec("maketitle", "")]
    context.add_context_category("ours", macros=macros, prepend=True)
    printed = latex2text.LatexNodes2Text(context, math_mode="verbatim").latex_to_text(body)
    paragraphs = (" ".join(part.split()) for part in [*re.split(r"\n\s*\n", printed), *footnotes])
    lines = (re.sub(f" ?{_LINE_BREAK} ?", "\n", paragraph).strip() for paragraph in paragraphs)
    text = re.sub(rf"{_KEPT}(\d+){_KEPT}", lambda match: kept.pop(match[1], ""), "\n\n".join(filter(None, lines)))
    has_inputs = re.search(r"\\(input|include|subfile)\b", source) is not None
    return NotedText("\n\n".join([text, *kept.values()]), [*notes, _AS_PRINTED, *[_INPUTS] * has_inputs])
