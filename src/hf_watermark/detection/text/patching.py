"""A shortcut for prose with typographic marks: of its plainer readings, only the words that differ are tokenised."""

from collections.abc import Sequence

from hf_watermark.detection.text.pieces import LONG_TEXT
from hf_watermark.detection.text.readings import TextReading
from hf_watermark.detection.text.splitters import Ids, Splitter

# Old and new spellings of words, each with the space before it.
Words = list[tuple[str, str]]


def ids_of(readings: Sequence[Sequence[TextReading]], splitter: Splitter) -> list[Ids]:
    """Return the ids of every reading of every text, in one list."""
    flat = [(reading, of_one[0]) for of_one in readings for reading in of_one]
    patches = {
        row: words
        for row, (reading, given) in enumerate(flat)
        if reading.repairs == ("typography",) and len(given.text) <= LONG_TEXT
        if (words := _changed_words(given.text, reading.text))
    }
    spellings = list({spelling for words in patches.values() for pair in words for spelling in pair})
    found = splitter.ids(spellings + [reading.text for row, (reading, _) in enumerate(flat) if row not in patches])
    if not patches:
        return found
    known, whole = dict(zip(spellings, map(list, found), strict=False)), iter(found[len(spellings) :])
    rows: list[Ids] = []
    for of_one in readings:
        given = next(whole)
        rows.append(given)
        for reading in of_one[1:]:
            if len(rows) in patches:
                rows.append(_patched(list(given), patches[len(rows)], known) or splitter.ids([reading.text])[0])
            else:
                rows.append(next(whole))
    return rows


def _changed_words(old: str, new: str) -> Words:
    """Return nothing where so much differs that patching would not pay."""
    before, after = old.split(" "), new.split(" ")
    words = [(f" {a}", f" {b}") for a, b in zip(before, after, strict=True) if a != b]
    if before[0] != after[0]:
        words[0] = before[0], after[0]
    return words if 4 * len(words) <= len(before) else []


def _patched(ids: list[int], words: Words, known: dict[str, list[int]]) -> list[int] | None:
    """Swap each word's ids in turn. Return None where a word alone has other ids than it has in the text."""
    patched, done = [], 0
    for old, new in ((known[a], known[b]) for a, b in words):
        try:
            at = ids.index(old[0], done)
            while ids[at : at + len(old)] != old:
                at = ids.index(old[0], at + 1)
        except (ValueError, IndexError):
            return None
        patched += ids[done:at] + new
        done = at + len(old)
    return patched + ids[done:]
