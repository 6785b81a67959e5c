"""What a detector returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor


@dataclass(frozen=True)
class Detection:
    """The verdict on one text.

    Attributes:
        is_watermarked: whether `p_value` is at most the detector's α.
        p_value: the chance that a text written without the key scores at least this high.
        log_p_value: its natural logarithm, which stays finite where `p_value` underflows.
        score: the sum of the rule's score over the scored tokens.
        num_scored_tokens: tokens that are not special, and whose context is whole and new.
        repairs: the kinds of damage that were undone for this verdict, such as `"invisible"` or `"wrapping"`.
    """

    is_watermarked: bool
    p_value: float
    log_p_value: float
    score: float
    num_scored_tokens: int
    repairs: tuple[str, ...] = ()


@dataclass(frozen=True)
class BatchDetection:
    """The fields of `Detection` but `repairs`, as tensors `(batch,)` on the ids' device."""

    is_watermarked: Tensor
    p_value: Tensor
    log_p_value: Tensor
    score: Tensor
    num_scored_tokens: Tensor


@dataclass(frozen=True)
class Span:
    """A marked passage, `document[start:end]`. Its p-value is corrected for the search of the whole document."""

    start: int
    end: int
    p_value: float
    log_p_value: float
    num_scored_tokens: int
    repairs: tuple[str, ...] = ()


@dataclass(frozen=True)
class NamedDetection(Detection):
    """A keyring's verdict. Its p-value is corrected for all the keys, and `name` is None unless the text is flagged.

    Attributes:
        entry: the keyring file's entry that holds the key.
        revoked: whether that entry says that the key has leaked, so that anyone could have forged the mark.
    """

    name: str | None = None
    entry: str | None = None
    revoked: bool = False


@dataclass(frozen=True)
class NamedSpan(Span):
    """A passage that the key of this `name` marked. `entry` and `revoked` are as in `NamedDetection`."""

    name: str | None = None
    entry: str | None = None
    revoked: bool = False


@dataclass(frozen=True)
class Analysis:
    """One verdict on a text and its passages. Each of the two tests has half of α.

    Attributes:
        is_watermarked: whether `p_value` is at most α.
        p_value: twice the lesser of the whole text's p-value and its best passage's, and at most 1.
        log_p_value: its natural logarithm.
        whole: what `detect` gives, but flagged only at α / 2.
        spans: what `locate` gives at α / 2, with doubled p-values.
        name: of a keyring's key with the most evidence, if the text is flagged.
        marked_share: the share of the text's characters that lie in `spans`.
        repairs: the kinds of damage that were undone for the whole or for a passage.
        entry: the keyring file's entry that holds the key `name`.
        revoked: whether that key has leaked, so that anyone could have forged the mark.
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


class KeyName(NamedTuple):
    """What results say of one of a keyring's keys."""

    name: str
    entry: str | None = None
    revoked: bool = False


def key_name_in(result: object) -> dict[str, Any]:
    """Return those fields of any result."""
    return {field: getattr(result, field, KeyName._field_defaults.get(field)) for field in KeyName._fields}
