"""HTML, as the text that a reader sees. Nothing is fetched, so a style sheet in another file has no effect."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import regex

from hf_watermark._util.decoding import Note, decode, is_utf8
from hf_watermark.detection.conversation import SHORTEST_TEXT
from hf_watermark.tools.readers.isolation import Document

_UNSEEN = (
    "head, script, style, template, noscript, iframe, object, select, datalist, rt, svg title, svg desc, annotation, "
    "[hidden], dialog:not([open])"
)
_PARAGRAPHS = {"p", "h1", "h2", "h3", "h4", "h5", "h6", "blockquote", "pre", "ul", "ol", "dl", "table", "hr", "figure"}
_LINES = {
    *("div", "li", "tr", "dt", "dd", "section", "article", "main", "header", "footer", "nav", "aside", "form"),
    *("fieldset", "address", "caption", "figcaption", "details", "summary", "center", "textarea"),
}
_DECLARED = re.compile(rb"""<(?:meta|\?xml)[^>]{0,200}?(?:charset|encoding)\s*=\s*["']?([\w-]+)""", re.I)
_HIDES = re.compile(
    r"display\s*:\s*none|visibility\s*:\s*hidden|(?:font-size|opacity)\s*:\s*0[a-z%]*\s*(?:[;!]|$)", re.I
)
_SHOWS = re.compile(r"display\s*:\s*(?!none)\w|visibility\s*:\s*visible|opacity\s*:\s*[1.]", re.I)
_KEEPS_SPACES = re.compile(r"white-space\s*:\s*(?:pre|break-spaces)", re.I)
_STRING = regex.compile(
    r"""(?s)"(?P<inside>(?:[^"\\\n]++|\\.)*+)"?|'(?P<inside>(?:[^'\\\n]++|\\.)*+)'?|`(?P<inside>(?:[^`\\]++|\\.)*+)`?"""
)
_ESCAPE = re.compile(r"\\(?:u([0-9a-fA-F]{4})|x([0-9a-fA-F]{2})|(.))")
_FROM_SCRIPTS = Note("Most of the page's text is data in its scripts, so their long strings are read too.")
_UNRUN_SCRIPTS = Note(
    "The page has little text outside its scripts. They are not run, so any that they show is not read."
)
_LITTLE_TEXT = 500
_SPACES = re.compile("[ \t\n\r\f]+")


def extract(content: bytes, encoding: str | None) -> Document:
    if encoding is None and not is_utf8(io.BytesIO(content)) and (declared := _DECLARED.search(content, 0, 4096)):
        encoding = known_charset(declared[1].decode())
    html, notes = decode(content, encoding)
    text, scripts = visible_text(html), _scripts_in(html)
    scripted = "\n\n".join(prose for script in scripts for prose in _prose_in(script))
    # An export may keep all its text as data, which a script shows.
    if len(scripted) > len(text):
        text, notes = f"{text}\n\n{scripted}".lstrip("\n"), [*notes, _FROM_SCRIPTS]
    elif len(text) < _LITTLE_TEXT < sum(map(len, scripts)):
        notes.append(_UNRUN_SCRIPTS)
    return Document(text, notes, stored=[html])


def _scripts_in(html: str) -> list[str]:
    from selectolax.lexbor import LexborHTMLParser

    return [script.text() for script in LexborHTMLParser(html).css("script")] if re.search("(?i)<script", html) else []


def _prose_in(script: str) -> Iterator[str]:
    from hf_watermark.tools.readers.left_out import is_prose

    strings = (match["inside"] for match in _STRING.finditer(script))
    for text in (_ESCAPE.sub(_unescaped, string) for string in strings if len(string) >= SHORTEST_TEXT):
        if is_prose(text):  # JavaScript writes an emoji as two halves.
            yield text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _unescaped(escape: re.Match[str]) -> str:
    code = escape[1] or escape[2]
    return chr(int(code, 16)) if code else {"n": "\n", "t": "\t", "r": "\r"}.get(escape[3], escape[3])


def known_charset(label: str | None) -> str | None:
    """Browsers and mail programs read some labels as a wider code page."""
    try:
        name = codecs.lookup(label or "ascii").name
        " ".encode(name)
    except (LookupError, ValueError):
        return None
    return {"iso8859-1": "cp1252", "gb2312": "gb18030", "euc_kr": "cp949", "ascii": None, "utf-8": None}.get(name, name)


def visible_text(html: str) -> str:
    from selectolax.lexbor import LexborHTMLParser

    page = LexborHTMLParser(html)
    hidden = _matching(page, _UNSEEN) | (_styled(page, _HIDES) - _styled(page, _SHOWS))
    verbatim = _matching(page, "pre, textarea") | _styled(page, _KEEPS_SPACES)
    parts: list[str] = []
    # What is owed before the next text, and the line feeds that the last text ended with.
    has_space, breaks, ended = False, 0, 0
    for piece, is_verbatim in _pieces(page.root, hidden - _matching(page, "html, body"), verbatim):
        if isinstance(piece, int):
            breaks = max(breaks, piece)
            continue
        text = piece if is_verbatim else _SPACES.sub(" ", piece)
        words = text if is_verbatim else text.strip(" ")
        has_space |= not is_verbatim and text.startswith(" ")
        if words:
            gap = "\n" * (breaks - ended) if breaks else " " * (has_space and not ended and words[0] != "\n")
            ended = ended + len(gap) + len(words) if not words.strip("\n") else len(words) - len(words.rstrip("\n"))
            parts.append(gap + words if parts else words)
            has_space, breaks = not is_verbatim and text.endswith(" "), 0
    return "".join(parts).strip("\n")


def _pieces(root: Any, hidden: set[int], verbatim: set[int]) -> Iterator[tuple[str | int, bool]]:
    """Yield texts, and the numbers of line feeds that blocks need around them. Nesting may be too deep to recurse."""
    pending: list[tuple[Any, bool]] = [(root, False)]
    while pending:
        node, keeps = pending.pop()
        if isinstance(node, int):
            yield node, False
        elif node.is_text_node:
            yield node.text_content, keeps
        elif node.is_element_node and node.mem_id not in hidden:
            breaks = 2 if node.tag in _PARAGRAPHS else int(node.tag in _LINES)
            yield {"br": ("\n", True), "td": (" ", False), "th": (" ", False)}.get(node.tag, (breaks, False))
            keeps = keeps or node.mem_id in verbatim
            pending += [(breaks, False), *((child, keeps) for child in reversed(list(node.iter(include_text=True))))]


def _styled(page: Any, declaration: re.Pattern[str]) -> set[int]:
    """Return the elements that have a style, in their attribute or from a rule outside any `@media`."""
    hidden = {node.mem_id for node in page.css("[style]") if declaration.search(node.attributes["style"] or "")}
    for sheet in page.css("style:not([media=print])"):
        depth, selector = 0, ""
        for text, brace in re.findall(r"([^{}]*)([{}]|$)", re.sub(r"(?s)/\*.*?(?:\*/|$)|<!--|-->", "", sheet.text())):
            if (depth, brace) == (1, "}") and declaration.search(text):
                hidden |= _matching(page, selector)
            selector = text.rpartition(";")[2].strip() if depth == 0 else selector
            depth = max(depth + (1 if brace == "{" else -1), 0)
    return hidden


def _matching(page: Any, selector: str) -> set[int]:
    from selectolax.lexbor import SelectolaxError

    with suppress(SelectolaxError):  # Browsers too skip a rule that they do not know.
        return {node.mem_id for node in page.css(selector)}
    return set()
