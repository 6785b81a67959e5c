"""Tokenises each word only once. Most words of a text have been met before, and looking one up is far quicker.

That gives the tokenizer's own ids only if it treats the text after a word's end as it would treat that text alone.
"""

import itertools
import re
from array import array
from collections.abc import Sequence
from functools import cache
from typing import Any

# The first space after a word. With the space in front, the pattern is searched for as a plain character.
_WORD_END = re.compile(r" (?<=\S )")
# How a byte-level vocabulary writes it. Added tokens are written as they are.
_SPACE = "Ġ"
# These leave a space as it is, and do not look past it.
_NORMALIZERS = ("None", "NFC()", "Sequence(normalizers=[])")
# One or two of each kind of character that tokenizers' patterns tell apart.
_KINDS = ["a", "s", "A", "é", "\u0301", "1", "234", "'", ".", "/", "_", "你", "か", "🙂"]
_OTHER_SPACES = ["\n", "\t", "\r\n", "\xa0"]
# New words are tokenised in lines of this many, which takes half as long as one by one.
_LINE = 64
# The memory is emptied once it holds about this many bytes.
_CAPACITY, _BYTES_PER_WORD, _BYTES_PER_CHARACTER = 2**25, 130, 4


def splits_at_word_ends(backend: Any) -> bool:
    """Say whether a byte-level `tokenizers.Tokenizer` gives each word the same ids in any text."""
    added = backend.get_added_tokens_decoder().values()
    if repr(backend.normalizer) not in _NORMALIZERS or backend.pre_tokenizer is None:
        return False
    if any(token.lstrip or token.rstrip or token.single_word for token in added):
        return False
    if any(_WORD_END.search(token.content) or token.content.startswith(_SPACE) for token in added):
        return False

    def pieces(text: str) -> list[str]:
        return [piece for piece, _ in backend.pre_tokenizer.pre_tokenize_str(text)]

    ends = [*_KINDS, *(f"{space}." for space in _OTHER_SPACES)]
    starts = [*_KINDS, *(f"{space}{kind}" for space in (" ", *_OTHER_SPACES) for kind in "a1.")]
    probe = "".join(f"{end} {start}" for end, start in itertools.product(ends, starts))
    first, *later = _WORD_END.split(probe)
    return pieces(probe) == [piece for word in (first, *(f" {word}" for word in later)) for piece in pieces(word)]


def cuts_at_word_ends(text: str, least: int) -> list[int]:
    """Return the edges of pieces of the text, of which all but the last have at `least` so many characters."""
    cuts = [0]
    while word_end := _WORD_END.search(text, cuts[-1] + least):
        cuts.append(word_end.start())
    return [*cuts, len(text)]


class KnownWords:
    """The ids of the words that a tokenizer which `splits_at_word_ends` has met. Threads may share it."""

    def __init__(self, backend: Any) -> None:
        self._backend = backend
        self._ids: dict[str, bytes] = {}
        self._size = 0
        self._begins_with_space = cache(lambda id_: backend.id_to_token(id_)[0] in (" ", _SPACE))

    def ids_of(self, texts: Sequence[str]) -> list["array[int]"]:
        if self._size > _CAPACITY:
            self._ids, self._size = {}, 0
        known, of_texts = self._ids, list(map(_WORD_END.split, texts))
        # Only a text's first word has no space in front, so it is not kept.
        firsts = [words.pop(0) for words in of_texts]
        new = set[str]().union(*of_texts).difference(known)
        # In a line, any other word could not be told from its neighbours.
        lined = [word for word in new if " " not in word and word[-1:].strip()]
        others = list(new.difference(lined))
        lines = [" " + " ".join(lined[start : start + _LINE]) for start in range(0, len(lined), _LINE)]
        pieces = [*firsts, *(f" {word}" for word in others), *lines]
        ids = [array("I", own.ids) for own in self._backend.encode_batch_fast(pieces, add_special_tokens=False)]
        first_line = len(firsts) + len(others)
        results, of_others, of_lines = ids[: len(firsts)], ids[len(firsts) : first_line], ids[first_line:]
        known.update(zip(others, map(bytes, of_others), strict=True))
        # Other threads must see none of these words unless all of them were told apart.
        known.update(dict(zip(lined, self._of_each_word(array("I", b"".join(of_lines))), strict=True)))
        self._size += _BYTES_PER_WORD * len(new) + _BYTES_PER_CHARACTER * sum(map(len, new))
        for result, words in zip(results, of_texts, strict=True):
            result.frombytes(b"".join(map(known.__getitem__, words)))
        return results

    def _of_each_word(self, ids: "array[int]") -> list[bytes]:
        starts = itertools.compress(itertools.count(0, ids.itemsize), map(self._begins_with_space, ids))
        data = bytes(ids)
        return [data[start:stop] for start, stop in itertools.pairwise([*starts, len(data)])]
