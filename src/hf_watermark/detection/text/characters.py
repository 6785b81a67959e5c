"""Damage to characters: wrong encodings, hidden and look-alike letters, and the escapes of JSON and of programs."""

import html
import html.entities
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from functools import cache, lru_cache

import regex

from hf_watermark.detection.replies import TEXT_FIELDS
from hf_watermark.detection.text.rewriting import Change, Damage, InspectedText, replacing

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


# Scripts without spaces stand right beside Latin words in honest text.
_LETTER = r"[\p{L}--[\p{Han}\p{Hiragana}\p{Katakana}\p{Hangul}\p{Line_Break=SA}\p{Common}]]"
_WORD = regex.compile(f"{_LETTER}+", regex.V1)
_FOREIGN = regex.compile(rf"[{_LETTER}--\p{{Latin}}]", regex.V1)
# A paper may well speak of TNFα and 5 μm.
_FEW_MIXED_WORDS = 3


def lookalikes(inspected: InspectedText) -> Damage | None:
    if not _FOREIGN.search(inspected.odd):
        return None
    words = {match[0] for match in _WORD.finditer(inspected.text)}
    mixed = [word for word in words if len(_scripts(word)) > 1]
    if not mixed:
        return None
    home = _home_script(Counter(inspected.text))
    # Latin names are common in every language, so one is touched only if all its letters serve as disguise elsewhere.
    suspected = set("".join(mixed))
    spellings = {word: _respelt(word, home) for word in words if home == "LATIN" or suspected.issuperset(word)}
    changes = replacing(_WORD, inspected.text, lambda word: spellings.get(word, word))
    return Damage(changes, len(mixed) < _FEW_MIXED_WORDS)


def _home_script(counts: Counter[str]) -> str:
    """Return the script in which most of the letters can be written, and among equals the commonest."""
    letters = [letter for letter in counts if _WORD.match(letter)]

    def fit(script: str) -> tuple[int, int]:
        writable = sum(counts[letter] for letter in letters if _twin(letter, script))
        return writable, sum(counts[letter] for letter in letters if _script(letter) == script)

    return max(sorted(_scripts("".join(letters))), key=fit)


def _respelt(word: str, home: str) -> str:
    """Write a word in the text's script if that can be done, or else in one of its own."""
    for script in (home, *sorted(_scripts(word))):
        twins = [_twin(letter, script) for letter in word]
        if all(twins):
            return "".join(twins)
    return "".join(_twin(letter, home) or letter for letter in word)


def _scripts(word: str) -> set[str]:
    return set(map(_script, set(word)))


@lru_cache(maxsize=2**14)
def _script(letter: str) -> str:
    from confusable_homoglyphs import categories

    return str(categories.alias(letter))


@lru_cache(maxsize=2**16)
def _twin(letter: str, script: str) -> str:
    """Return the commonest letter of a script that looks like this one, or nothing."""
    if _script(letter) == script:
        return letter
    # The list pairs each letter with a prototype, so two look-alikes may be two steps apart.
    alike = {twin for prototype in _confusables(letter) for twin in (prototype, *_confusables(prototype))}
    twins = [twin for twin in alike if len(twin) == 1 and twin.isalpha() and _script(twin) == script]
    return min(twins, key=lambda twin: (twin.isupper() != letter.isupper(), twin), default="")


def _confusables(letter: str) -> list[str]:
    from confusable_homoglyphs.confusables import confusables_data

    # Right-to-left letters are listed between two marks of direction.
    entries = confusables_data.get(letter) or confusables_data.get(f"\u200e{letter}\u200e", ())
    return [entry["c"].strip("\u200e") for entry in entries]


_ESCAPE = re.compile(r'\\(?:["\\/nrt]|u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w|u(?![dD][89a-fA-F])\w{4})', re.ASCII)
# The inside of a JSON string has no bare quote, and no backslash that escapes nothing.
_INSIDE = r'(?P<inside>(?:[^"\\\n]++|\\["\\/nrt]|\\u[0-9a-fA-F]{4})++)'
_WHOLE_TEXT = regex.compile(rf'\s*+(?:(?:"\w+":\s*+)?")?{_INSIDE}(?:",?)?\s*+')
_ESCAPED_LINE = regex.compile(rf"(?m)^{_INSIDE}$")
# Code and Markdown have escapes of their own, inside single quotes or backticks.
_LITERAL = regex.compile(r"(?<![\w`])[rbfu]?(['`])[^'`]++\1(?![\w`])")
_TELLING = re.compile(r'(?<!\\)(?:\\\\)*\\["nu]')
# Among other lines, one that was copied is a whole paragraph.
_SHORTEST_LINE = 120

_LINE_WITH_ESCAPE = re.compile(r"(?m)^[^\\\n]*\\.*")
_ESCAPED_LETTER = re.compile(r"\\(?:u(?!00[0-7]|2)[0-9a-fA-F]{4}|x[89a-fA-F][0-9a-fA-F])")
# Python prints these too. The bytes of UTF-8 come out as mojibake, which is then repaired in turn.
_ANY_ESCAPE = re.compile(
    r"""\\(?:["'\\/nrt]|x@{2}|U000(?!0)@{5}|u[dD][89abAB]@@\\u[dD][c-fC-F]@@|u(?![dD][89a-fA-F])@{4})""".replace(
        "@", "[0-9a-fA-F]"
    )
)
_EVENT = re.compile(r'(?m)^(?:data: ?\{"|\{".*"(?:delta|done)": ?[{"f]).*')
_PIECE = regex.compile(rf'"(?:{"|".join(TEXT_FIELDS)})": ?"(?P<inside>(?:[^"\\\n]++|\\.)++)"')
_NO_EVENT = re.compile(r"(?m)^(?!data:|event:|id:|[:{]).+\n")
_FEWEST_PIECES = 20
_ASSISTANT = re.compile(r"""role["']?\s?[:=]\s?["'](?:assistant|model)["']""")
# The share of a line that such escapes fill. French reaches it. Typographic marks are no letters.
_MANY_LETTERS = 0.08


def json_escapes(inspected: InspectedText) -> Damage | None:
    """Find text that was copied out of a JSON string, with its line breaks, quotes and accents still as escapes.

    JSON and code have bare quotes or several lines, and get no second variant, which would cost them evidence.
    """
    text = inspected.text
    if "\\" not in text:
        return None
    whole = _WHOLE_TEXT.fullmatch(text)
    strings = [whole] if whole else [line for line in _ESCAPED_LINE.finditer(text) if len(line[0]) >= _SHORTEST_LINE]
    counts = {string.span("inside"): len(_TELLING.findall(_LITERAL.sub("", string["inside"]))) for string in strings}
    # One escape alone may be part of a path, and costs few tokens.
    copied = [span for span, count in counts.items() if count > (not whole)]
    changes = (_undone(escape) for start, end in copied for escape in _ESCAPE.finditer(text, start, end))
    return Damage(changes, doubtful=sum(counts.values()) == 1) if copied else None


def stream_events(inspected: InspectedText) -> Damage | None:
    """Find the events of a streamed answer, and keep only the pieces of text in them."""
    text = inspected.text
    pieces = [piece for line in _EVENT.finditer(text) for piece in _PIECE.finditer(text, *line.span())]
    if len(pieces) < _FEWEST_PIECES:
        return None

    def changes() -> Iterator[Change]:
        done = text.rfind("\n", 0, pieces[0].start()) + 1
        for piece in pieces:
            # Other text may stand between two streams.
            gaps = (other.span() for other in _NO_EVENT.finditer(text, done, piece.start()))
            for start, end in (*gaps, piece.span("inside")):
                yield done, start, ""
                yield from map(_undone, _ANY_ESCAPE.finditer(text, start, end))
                done = end
        yield done, len(text) if (end := text.find("\n", done)) < 0 else end, ""

    return Damage(changes())


def escaped_letters(inspected: InspectedText) -> Damage | None:
    """Find lines of JSON, or of a program's output, that spell out their letters as escapes or are a chat's log."""
    text = inspected.text
    lines = [line for line in _LINE_WITH_ESCAPE.finditer(text) if len(line[0]) > _SHORTEST_LINE] if "\\" in text else []
    spelt = [line for line in lines if 6 * len(_ESCAPED_LETTER.findall(line[0])) > _MANY_LETTERS * len(line[0])]
    chosen = spelt or (lines if _ASSISTANT.search(text) else [])
    escapes = (escape for line in chosen for escape in _ANY_ESCAPE.finditer(text, *line.span()))
    return Damage(map(_undone, escapes), doubtful=not spelt) if chosen else None


def _undone(escape: re.Match[str]) -> Change:
    written = escape[0]
    if written[1] in "xU":
        return escape.start(), escape.end(), chr(int(written[2:], 16))
    return escape.start(), escape.end(), "'" if written[1] == "'" else json.loads(f'"{written}"')
