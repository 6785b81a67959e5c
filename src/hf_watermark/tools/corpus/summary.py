"""What a corpus's verdicts say together, for someone who knows no statistics."""

from array import array
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hf_watermark._util.validation import fraction
from hf_watermark.tools.corpus.results_file import Result

_CHARACTERS_AT_ONCE = 2**20


class Summary:
    """Counts verdicts. With `fdr`, it also says which flags to act on, and holds 8 bytes for each.

    Args:
        finding: what a flagged text has, as in "3 of 7 texts have a watermark".
        ignored: the wording that the detector leaves out.
        unit: what a verdict is on.
    """

    def __init__(
        self, finding: str, alpha: float, fdr: float | None = None, ignored: Sequence[str] = (), unit: str = "texts"
    ) -> None:
        self._unit = unit
        self._finding, self._alpha, self._fdr = finding, alpha, None if fdr is None else fraction(fdr, "fdr")
        self._texts = self._testable = self._flagged = self._sharing = self._flagged_sharing = 0
        self._noted = 0
        self._p_values = array("d")
        self._wording = SharedWording(ignored)
        self._waiting: list[tuple[str, bool]] = []
        self._characters = 0

    @property
    def has_unflagged(self) -> bool:
        return self._flagged < self._texts

    @property
    def has_found_nothing(self) -> bool:
        """Whether the flags, if there are any, are few enough to be false alarms."""
        return self.has_unflagged and self._flagged <= 1 + 3 * self._alpha * self._testable

    def add(self, result: Result, text: str) -> None:
        flagged = is_flagged(result)
        self._texts += 1
        self._testable += int(result["num_scored_tokens"]) > 0
        self._flagged += flagged
        self._noted += result.get("notes") not in (None, [], "[]")
        if flagged and self._fdr is not None:
            self._p_values.append(float(result["p_value"]))
        self._waiting.append((text, flagged))
        self._characters += len(text) + 1
        if self._characters >= min(_CHARACTERS_AT_ONCE, MAX_TEXTS):
            self._compare_wording()

    def discoveries(self) -> tuple[int, float]:
        """Return how many flagged texts the Benjamini-Hochberg procedure accepts, and their largest p-value.

        Leaving out the unflagged only lowers its thresholds, so the false-discovery rate still holds.
        """
        ranked, fdr = enumerate(sorted(self._p_values), 1), self._fdr or 0
        return max(((rank, p) for rank, p in ranked if p * self._testable <= rank * fdr), default=(0, 0.0))

    def __str__(self) -> str:
        lines = [f"{self._flagged:,} of {self._texts:,} {self._unit} flagged for {self._finding}."]
        if self._texts > self._testable:
            lines.append(f"{self._texts - self._testable:,} had no token to score.")
        lines += self.on_chance(with_advice=True)
        if self._noted:
            lines.append(f"{self._noted:,} had a note on how the file was read, or on what of it was not.")
        return "\n".join(lines)

    def on_chance(self, *, with_advice: bool = False) -> list[str]:
        """Return sentences on how many of the flags may be false alarms, and `with_advice` on which to act on."""
        self._compare_wording()
        lines = []
        if self._sharing >= 2 and (self._flagged_sharing or self._sharing >= self._texts / 100):
            lines.append(
                f"Do not act on that count: about {self._sharing:,} {self._unit} share wording, such as a form or a "
                "quotation, and one piece of bad luck can flag them all together. Put that wording in a file, and "
                "run this again with --ignore FILE."
            )
        elif self._flagged:
            lines.append(f"If none were marked, {_by_chance(self._alpha * self._testable)}.")
            lines += [self._advice(self._fdr)] if with_advice and self._fdr is not None else []
        return lines

    def _advice(self, fdr: float) -> str:
        count, cut = self.discoveries()
        if not count:
            return f"Among so many {self._unit}, no flag is strong enough to act on without other evidence."
        which = "All flags are" if count == self._flagged else f"The {count:,} with p up to {_rounded_up(cut)} are"
        return f"{which} strong enough to act on: on average, at most {100 * fdr:g}% of such flags are false alarms."

    def _compare_wording(self) -> None:
        if self._waiting:
            texts, flags = zip(*self._waiting, strict=True)
            sharing = self._wording.among(texts)
            self._sharing += int(sharing.sum())
            self._flagged_sharing += int(sharing[list(flags)].sum())
            self._waiting, self._characters = [], 0


def is_flagged(result: Result) -> bool:
    """The results that are read back from CSV hold strings."""
    return str(result["is_watermarked"]) == "True"


def _by_chance(expected: float) -> str:
    if expected >= 0.95:
        return f"about {expected:,.0f} could still be flagged by chance"
    return f"the chance of any flag would be at most {100 * expected:.2g}%"


def _rounded_up(p: float) -> str:
    """So that a filter at the printed figure keeps the last text."""
    return f"{p * 1.0005:.4g}"


_STRETCH = 32
_SAMPLED_BITS = 3
_CAPACITY = 2**18
_MULTIPLIER = np.uint64(0xD1342543DE82EF95)
# A stretch is common from this many texts on, and a text shares wording from this many such stretches and this share.
_TEXTS, _STRETCHES, _SHARE = 3, 3, 0.08
# The low bits of a stretch's hash give way to the number of its text.
_OWNER_BITS = np.uint64(20)
MAX_TEXTS = 2**20

Hashes = NDArray[np.uint64]


class SharedWording:
    def __init__(self, ignored: Sequence[str]) -> None:
        forms = [form for text in ignored for form in (text, text.replace("\r\n", "\n"), " ".join(text.split()))]
        self._ignored = _stretches(forms)[0]
        self._hashes: Hashes = np.zeros(0, np.uint64)
        self._counts = np.zeros(0, np.int64)

    def among(self, texts: Sequence[str]) -> NDArray[np.bool_]:
        """Say for each of at most `MAX_TEXTS` texts whether it shares wording with these or with earlier ones."""
        hashes, owners = _stretches(texts)
        if len(self._ignored):
            counted = ~np.isin(hashes, self._ignored)
            hashes, owners = hashes[counted], owners[counted]
        merged = np.concatenate([self._hashes, hashes])
        order = merged.argsort(kind="stable")  # Both parts are sorted, so this is one pass.
        merged, counts = merged[order], np.concatenate([self._counts, np.ones_like(owners)])[order]
        starts = np.flatnonzero(_is_new(merged))
        self._hashes, self._counts = merged[starts], np.add.reduceat(counts, starts) if len(starts) else counts

        common = self._hashes[self._counts >= _TEXTS]
        shared = np.bincount(owners[np.isin(hashes, common)], minlength=len(texts))
        while len(self._hashes) > _CAPACITY:
            kept = self._counts > self._counts.min()
            self._hashes, self._counts = self._hashes[kept], self._counts[kept] - self._counts.min()
        return (shared >= _STRETCHES) & (shared >= _SHARE * np.bincount(owners, minlength=len(texts)))


def _stretches(texts: Sequence[str]) -> tuple[Hashes, NDArray[np.int64]]:
    """Return sorted hashes, each once for every text that has it, and the numbers of those texts."""
    joined = "".join(texts) + " " * _STRETCH
    points = joined.encode() if joined.isascii() else np.frombuffer(joined.encode("utf-32-le"), "<u4").astype("u1")
    ends = np.cumsum([len(text) for text in texts], dtype=np.int64)
    # Eight characters from every place on, with no copy.
    words: Hashes = np.ndarray((len(points) - 7,), "<u8", points, strides=(1,))
    starts = np.flatnonzero(words[: len(points) - _STRETCH] * _MULTIPLIER < np.uint64(2 ** (64 - _SAMPLED_BITS)))
    owners = np.searchsorted(ends, starts, side="right")
    inside = starts + _STRETCH <= ends[owners]
    starts, hashes = starts[inside], np.zeros(inside.sum(), np.uint64)
    for offset in range(0, _STRETCH, 8):
        hashes = (hashes ^ hashes >> np.uint64(32) ^ words[starts + offset]) * _MULTIPLIER
    packed: Hashes = np.sort(hashes >> _OWNER_BITS << _OWNER_BITS | owners[inside].astype(np.uint64))
    packed = packed[_is_new(packed)]
    return packed >> _OWNER_BITS, (packed % np.uint64(MAX_TEXTS)).astype(np.int64)


def _is_new(ordered: Hashes) -> NDArray[np.bool_]:
    return np.concatenate([np.ones(min(len(ordered), 1), bool), ordered[1:] != ordered[:-1]])
