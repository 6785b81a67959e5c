"""LaTeX, as the text that it would print, with its footnotes at the end. No other file is read."""

import re
from typing import Any

import regex

from hf_watermark._util.decoding import Note, NotedText, decode
from hf_watermark.tools.readers.rows import library

_AS_PRINTED = Note(
    "The file is read as the text that LaTeX prints.", "If a model wrote the source, pass --input-format text."
)
_INPUTS = Note("The files that it includes are not read with it.")
_HEADINGS = ("part", "chapter", "section", "subsection", "subsubsection", "paragraph", "subparagraph", "caption")
# pylatexenc would drop the arguments of these.
_WRAPPERS = (
    *("texttt", "textsf", "textup", "textmd", "textnormal", "mbox", "title", "author", "date", "keywords"),
    *("citetext", "exercise", "subexercise", "pagagraph"),
)
# A % in these starts no comment. A comment is matched too, so that a command inside it is not taken for one of these.
_VERBATIM = regex.compile(
    r"""\\begin\{(?P<name>[vV]erbatim\*?|lstlisting|minted|alltt)\}(?P<text>.*?)(?:\\end\{(?P=name)\}|\Z)
      | \\(?:url|path|nolinkurl|lstinline(?:\[[^\]\n]{0,200}\])?|mintinline\{\w+\})\{(?P<text>[^{}\n]*+)\}
      | \\(?:verb\*?|lstinline|url|path|mintinline\{\w+\})(?P<mark>[^\w\s{\[])(?P<text>[^\n]{0,2000}?)(?P=mark)
      | \\href\{[^{}\n]*+\}(?P<text>)
      | (?:\\[\\%]|%[^\n]*+)(*SKIP)(*FAIL)""",
    regex.S | regex.VERBOSE,
)
# In the preamble, a command with a sentence for its argument holds text, unless it defines another.
_IN_PREAMBLE = regex.compile(
    r"""\\(?:(?:re)?new\w+|provide\w+|[gex]?def|let|Declare\w+|\w+setup|\w+set|usepackage|documentclass)\b
        \*?(?:\s*+\\\w+)?(?:\s*+(?:\[[^\]]*+\]|\#\d|(?&group)))*+(*SKIP)(*FAIL)
      | %[^\n]*+(*SKIP)(*FAIL)
      | \\begin\{abstract\}(?P<text>.*?)(?:\\end\{abstract\}|\Z)
      | \\\w+\*?(?:\[[^\]\n]*+\])?(?P<text>(?P<group>\{(?:[^{}\\]++|\\.|(?&group))*+(?:\}|\Z)))""",
    regex.S | regex.VERBOSE,
)
_SENTENCE = re.compile(r"(?:\s+[^\s=\\{}]{1,40}){5}|[^\x00-\u2000]{15}")
# Characters for private use, which keep what must not be taken for white space or for LaTeX.
_LINE_BREAK, _KEPT = "\ue000", "\ue001"


def extract(content: bytes, encoding: str | None) -> NotedText:
    latex2text = library("pylatexenc.latex2text", "documents", "LaTeX")
    source, notes = decode(content, encoding)
    source = re.sub(r"\r\n?", "\n", source).replace(_KEPT, "")
    kept = {str(match.start()): match["text"] for match in _VERBATIM.finditer(source)}
    body = _printed_part(_VERBATIM.sub(lambda match: f"{_KEPT}{match.start()}{_KEPT}", source))
    # Commands that the parser does not know leave their arguments as text, which is what these need.
    body = re.sub(rf"\\(?:{'|'.join(_WRAPPERS)})\b", "", body)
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
    return NotedText("\n\n".join([text, *filter(None, kept.values())]), [*notes, _AS_PRINTED, *[_INPUTS] * has_inputs])


def _printed_part(source: str) -> str:
    """Return the title, the abstract and other such text of the preamble, and then the document."""
    if (start := re.search(r"(?m)^[^%\n]*?\\begin\s*\{document\}", source)) is None:
        return source
    texts = (match["text"] for match in _IN_PREAMBLE.finditer(source, 0, start.end()))
    return "\n\n".join([*filter(_SENTENCE.search, texts), source[start.end() :]])
