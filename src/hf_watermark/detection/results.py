"""What a detector returns."""

from dataclasses import dataclass, fields
from functools import cache
from typing import Any, NamedTuple, TypedDict, TypeVar, get_type_hints

from torch import Tensor

from hf_watermark.settings import FEW_TOKENS

AnyVerdict = TypeVar("AnyVerdict")

_AMBIGUOUS = "The truth of many verdicts together is ambiguous. Use {}."


class _Result:
    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain data.

        Returns:
            Every field, and `too_short` where there is one, ready for `json.dumps`. A result inside this one is a
            dictionary too, and tuples and tensors are lists.
        """
        names = [field.name for field in fields(self)] + ["too_short"] * hasattr(self, "too_short")  # type: ignore[arg-type]
        return {name: _plain(getattr(self, name)) for name in names}


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Tensor):
        return value.tolist()
    return value.to_dict() if isinstance(value, _Result) else value


class _Verdict(_Result):
    is_watermarked: Any

    def __bool__(self) -> bool:
        return bool(self.is_watermarked)


class Verdicts(list[AnyVerdict]):
    """The results of many texts. As a plain list, it would be true whatever they say."""

    def __bool__(self) -> bool:
        if len(self):
            raise RuntimeError(_AMBIGUOUS.format("any(results), all(results) or len(results)"))
        return False

    def __reduce__(self) -> tuple[Any, ...]:
        """Users' pickles must not name a private class."""
        return list, (list(self),)


@dataclass(frozen=True)
class Detection(_Verdict):
    """The verdict on one text. It is true if the text `is_watermarked`.

    Attributes:
        is_watermarked: whether `p_value` is at most the detector's α.
        p_value: the chance that a text written without the key scores at least this high.
        log_p_value: its natural logarithm, which stays finite where `p_value` underflows.
        score: the sum of the rule's score over the scored tokens.
        num_scored_tokens: tokens that are not special, and whose context is whole and new.
        repairs: the kinds of damage that were undone for this verdict, such as `"invisible"` or `"wrapping"`.
        name: of a keyring's key that was found. It is None for a `Detector`, and unless the text is flagged.
        entry: the keyring file's entry that holds that key.
        revoked: whether that entry says that the key has leaked, so that anyone could have forged the mark.
        can_be_flagged: false if even the best possible score of so few tokens has a p-value above α.

    Examples:
        >>> result = detector.detect("Too few words.")
        >>> result.is_watermarked, result.too_short
        (False, True)
        >>> result.to_dict()["p_value"]
        1.0
    """

    is_watermarked: bool
    p_value: float
    log_p_value: float
    score: float
    num_scored_tokens: int
    repairs: tuple[str, ...] = ()
    name: str | None = None
    entry: str | None = None
    revoked: bool = False
    can_be_flagged: bool = True

    @property
    def too_short(self) -> bool:
        """Whether "not found" says nothing: fewer than 25 tokens were scored, or too few to reach α at all."""
        return not self.is_watermarked and (self.num_scored_tokens < FEW_TOKENS or not self.can_be_flagged)


@dataclass(frozen=True)
class BatchDetection(_Result):
    """The verdicts on rows of ids. Each field is a tensor `(batch,)` on the ids' device.

    Like a tensor, it has a truth only if it has one row. Otherwise `if batch:` raises a RuntimeError.

    Attributes:
        is_watermarked: whether `p_value` is at most the detector's α.
        p_value: the chance that a row written without the key scores at least this high.
        log_p_value: its natural logarithm.
        score: the sum of the rule's score over the scored tokens.
        num_scored_tokens: tokens that are not special, and whose context is whole and new.

    Examples:
        >>> detector.detect_ids(tokenizer(marked_text, return_tensors="pt").input_ids).is_watermarked
        tensor([True])
    """

    is_watermarked: Tensor
    p_value: Tensor
    log_p_value: Tensor
    score: Tensor
    num_scored_tokens: Tensor

    def __bool__(self) -> bool:
        if self.is_watermarked.numel() != 1:
            raise RuntimeError(_AMBIGUOUS.format("batch.is_watermarked, or its .any() or .all()"))
        return bool(self.is_watermarked)


@dataclass(frozen=True)
class Span(_Result):
    """A marked passage, `document[start:end]`. Its edges are approximate.

    Attributes:
        start: the offset of its first character.
        end: the offset just past its last character.
        p_value: corrected for the search of the whole document.
        log_p_value: its natural logarithm.
        num_scored_tokens: the scored tokens in it.
        repairs: the kinds of damage that were undone to find it.
        name: of a keyring's key that marked it, and None for a `Detector`.
        entry: the keyring file's entry that holds that key.
        revoked: whether that entry says that the key has leaked.

    Examples:
        >>> document = "I wrote the first sentence of this letter myself. " + marked_text
        >>> span = detector.locate(document)[0]
        >>> span.p_value <= detector.alpha, span.end <= len(document)
        (True, True)
    """

    start: int
    end: int
    p_value: float
    log_p_value: float
    num_scored_tokens: int
    repairs: tuple[str, ...] = ()
    name: str | None = None
    entry: str | None = None
    revoked: bool = False


# A keyring's results under their other names.
NamedDetection = Detection
NamedSpan = Span


@dataclass(frozen=True)
class Analysis(_Verdict):
    """One verdict on a text and its passages, which is true if the text `is_watermarked`.

    The test of the whole text has 0.9 of α, and the search for passages has 0.1.

    Attributes:
        is_watermarked: whether `p_value` is at most α.
        p_value: the least of the whole text's p-value over 0.9, the `spans`' p-values, and 1.
        log_p_value: its natural logarithm.
        whole: what `detect` gives, but flagged only at 0.9 α.
        spans: what `locate` gives at 0.1 α, with p-values ten times as large.
        name: of a keyring's key with the most evidence, if the text is flagged.
        marked_share: the share of the text's characters that lie in `spans`.
        repairs: the kinds of damage that were undone for the whole or for a passage.
        entry: the keyring file's entry that holds the key `name`.
        revoked: whether that key has leaked, so that anyone could have forged the mark.

    Examples:
        >>> analysis = detector.analyze(marked_text)
        >>> analysis.is_watermarked, analysis.too_short
        (True, False)
        >>> analysis.to_dict()["spans"][0]["p_value"] < 0.001
        True
    """

    is_watermarked: bool
    p_value: float
    log_p_value: float
    whole: Detection
    spans: list[Span]
    name: str | None
    marked_share: float
    repairs: tuple[str, ...]
    entry: str | None = None
    revoked: bool = False

    @property
    def too_short(self) -> bool:
        """Whether nothing was found, and the whole text is `too_short` for that to say anything."""
        return not self.is_watermarked and self.whole.too_short


class KeyName(NamedTuple):
    """What results say of one of a keyring's keys."""

    name: str
    entry: str | None = None
    revoked: bool = False


def key_name_in(result: Detection | Span | Analysis) -> dict[str, Any]:
    """Return those fields of a result."""
    return {field: getattr(result, field) for field in KeyName._fields}


class ResultRow(TypedDict, total=False):
    """Every column that a text's row may have, in their order. `docs/files.md` says what they mean."""

    is_watermarked: bool
    p_value: float
    log_p_value: float
    score: float
    num_scored_tokens: int
    spans: list[Span]
    error: str
    repairs: list[str]
    extracted_text: str
    name: str
    passages: list[Span]
    notes: list[str]
    num_texts: int
    entry: str
    revoked: bool
    too_short: bool
    marked_share: float


# The columns that each kind of row leaves out.
_LEFT_OUT = {
    "detect": {"spans", "extracted_text", "num_texts"},
    "locate": {"p_value", "log_p_value", "score", "passages", "num_texts", "marked_share"},
    "group": {"spans", "extracted_text", "passages", "marked_share"},
}


@cache
def columns_of(kind: str, *, has_names: bool) -> dict[str, Any]:
    """Return the columns of a `kind` of row, or of a "passage" in one, with their types. Only a keyring `has_names`."""
    types = get_type_hints(Span if kind == "passage" else ResultRow)
    left_out = _LEFT_OUT.get(kind, set()).union(() if has_names else KeyName._fields)
    return {name: column_type for name, column_type in types.items() if name not in left_out}
