"""Damage to single characters. Each kind is a property in Unicode's data, or comes from a library."""

import html
import html.entities
import re
import unicodedata
from functools import cache

import regex

from hf_watermark.detection.text.repairs.findings import Damage, InspectedText, replacing

# A model that writes this share of its spaces oddly is unheard of.
MANY_SPACES = 0.15

_ENTITY = re.compile(r"&(?:#[0-9]{1,7}|#[xX][0-9a-fA-F]{1,6}|[A-Za-z][A-Za-z0-9]{1,31});")
_CLOSING_TAG = re.compile(r"</[A-Za-z]")


def entities(inspected: InspectedText) -> Damage | None:
    def meaning(entity: str) -> str:
        return html.unescape(entity) if entity[1] == "#" else html.entities.html5.get(entity[1:], entity)

    text = inspected.text
    return Damage(replacing(_ENTITY, text, meaning), bool(_CLOSING_TAG.search(text))) if "&" in text else None


_TRAIL = "[\x80-\xbf\ufffd" + bytes(range(0x80, 0xA0)).decode("cp1252", "ignore") + "]"
# The last byte of ” has no character in Windows-1252, and that of à passes for a space, so both get lost.
_MISREAD = re.compile(f"[\xc2-\xdf]{_TRAIL}|[\xe0-\xef]{_TRAIL}{{2}}|[\xf0-\xf4]{_TRAIL}{{3}}|â€\\??|Ã ")
_ANY_TRAIL = re.compile(_TRAIL)
_BYTE_OF = {ord(shown): byte for byte in range(0x80, 0xA0) for shown in bytes([byte]).decode("cp1252", "ignore")}
_LOST_BYTES = {0xFFFD: 0x9D, ord("?"): 0x9D, ord(" "): 0xA0}


def mojibake(inspected: InspectedText) -> Damage | None:
    """UTF-8 that was read as Windows-1252 or Latin-1. ftfy tells it from text that is merely full of accents."""

    def reread(misread: str) -> str:
        content = misread.translate(_BYTE_OF | _LOST_BYTES).encode("latin-1")
        try:
            return (content + b"\x9d" * (misread == "â€")).decode()
        except UnicodeDecodeError:
            return misread

    if not (_ANY_TRAIL.search(inspected.odd) and _MISREAD.search(inspected.text)):
        return None

    from ftfy.badness import is_bad

    return Damage(replacing(_MISREAD, inspected.text, cache(reread))) if is_bad(inspected.text) else None


# These draw nothing but take up room, so they stand for spaces.
_BLANK = r"\u2800\u3164\uffa0"
_UNSEEN = rf"[[\p{{Default_Ignorable_Code_Point}}\p{{Cf}}\p{{Cc}}]--[\s\p{{Prepended_Concatenation_Mark}}{_BLANK}]]"
_ANY_UNSEEN = regex.compile(_UNSEEN, regex.V1)
_INVISIBLE = regex.compile(
    rf"""(?:  # Those that spelling and emoji need.
        \u200c(?<=[\p{{Arabic}}\p{{Mn}}].)(?=\p{{Arabic}})
      | [\u200c\u200d](?<=\p{{ccc=9}}.)
      | \u200d(?<=[\p{{Extended_Pictographic}}\p{{Emoji_Modifier}}]\ufe0f?.)(?=\p{{Extended_Pictographic}})
      | [\ufe0e\ufe0f](?:(?<=\p{{Extended_Pictographic}}.)|(?=\u20e3))
      | \U0001f3f4[\U000e0061-\U000e007a]{{4,6}}\U000e007f
    )(*SKIP)(*FAIL)
    | \xad\n | {_UNSEEN}+""",
    regex.V1 | regex.VERBOSE,
)


def invisible(inspected: InspectedText) -> Damage | None:
    if not _ANY_UNSEEN.search(inspected.odd):
        return None
    # A soft hyphen at the end of a line is a real one, which unwrapping takes out.
    return Damage(replacing(_INVISIBLE, inspected.text, lambda unseen: "-\n" if unseen == "\xad\n" else ""))


_STYLES = "".join(rf"\p{{dt={style}}}" for style in ("font", "circle", "initial", "medial", "final", "isolated"))
_LIGATURE = r"[\p{dt=compat}&&[\p{Latin}\p{Armenian}\p{Hebrew}\p{Radical}]]"
_WIDTH = r"[[\p{dt=wide}\p{dt=narrow}\p{dt=small}]--[\s\uffa0]]"
_FORM = regex.compile(rf"[{_STYLES}{_LIGATURE}{_WIDTH}]{{1,32}}", regex.V1)
# Chinese and Japanese have full-width punctuation of their own.
_FORM_IN_EAST_ASIAN = regex.compile(rf"[{_STYLES}{_LIGATURE}[{_WIDTH}&&[\p{{L}}\p{{N}}]]]{{1,32}}", regex.V1)
_EAST_ASIAN = regex.compile(r"[\p{Han}\p{Hiragana}]")
# A model may write ℝ or ①, but hardly a ligature or two such letters together.
_SURE_FORM = regex.compile(rf"[\ufb00-\ufb06]|[[{_STYLES}{_WIDTH}]&&\p{{L}}]{{2}}", regex.V1)


def forms(inspected: InspectedText) -> Damage | None:
    """Ligatures, and full-width, mathematical and other styled letters."""
    is_east_asian = bool(_EAST_ASIAN.search(inspected.odd))
    pattern = _FORM_IN_EAST_ASIAN if is_east_asian else _FORM
    if not pattern.search(inspected.odd):
        return None
    changes = replacing(pattern, inspected.text, lambda form: unicodedata.normalize("NFKC", form))
    return Damage(changes, is_east_asian or not _SURE_FORM.search(inspected.text))


_OTHER_BREAKS = "\v\f\x85\u2028\u2029"
_UNUSUAL_SPACE = regex.compile(rf"[[\p{{Zs}}{_BLANK}{_OTHER_BREAKS}]--[ ]]", regex.V1)


def unusual_spaces(inspected: InspectedText) -> Damage | None:
    unusual = _UNUSUAL_SPACE.findall(inspected.odd)
    if not unusual:
        return None
    text = inspected.text
    are_few = sum(map(text.count, unusual)) < MANY_SPACES * text.count(" ") or _EAST_ASIAN.search(inspected.odd)
    plain = text.translate({ord(space): "\n" if space in _OTHER_BREAKS else " " for space in unusual})
    return Damage([(0, len(text), plain)], bool(are_few))


_QUOTE = regex.compile(r"[\p{Quotation_Mark}\u02bc--[\x00-\x7f\p{ea=W}\p{ea=F}\p{ea=H}]]", regex.V1)
_DASH = regex.compile(r"[\p{Dash}\u2026--[\x00-\x7f\p{ea=W}]]", regex.V1)


def quotes(inspected: InspectedText) -> Damage | None:
    text = inspected.text
    for quote in _QUOTE.findall(inspected.odd):
        name = unicodedata.name(quote)
        text = text.replace(quote, "'" if "SINGLE" in name or "APOSTROPHE" in name else '"')
    return None if text is inspected.text else Damage([(0, len(text), text)])


def dashes_and_ellipses(inspected: InspectedText) -> Damage | None:
    """Back to what people type, and word processors replace."""
    typed = {"…": "...", "—": "--", "―": "--"}
    dashes = "".join(sorted(_DASH.findall(inspected.odd)))
    if not dashes or _EAST_ASIAN.search(inspected.odd):
        return None
    return Damage(replacing(re.compile(f"[{dashes}]"), inspected.text, lambda dash: typed.get(dash, "-")))
