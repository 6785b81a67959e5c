"""Which positions of a batch of ids are scored, and with what context."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hf_watermark.detection.text.splitters import Ids
from hf_watermark.formats.base import FILL, Format, signed

ODD_MULTIPLIER = signed(0xD1342543DE82EF95, 64)


def contexts_and_scored(
    ids: Tensor, in_text: Tensor, special: Tensor, width: int, format: Format, ignored: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return each position's context `(batch, length, width)`, and whether it is scored `(batch, length)`.

    A position is scored when its token is not special, and its whole context lies in the text and is new in it.
    A repeated context has the same noise, so scoring it again would count one piece of evidence twice.
    `ignored` comes from `hashes_of_wording`.
    """
    length = ids.shape[1]
    history = torch.nn.functional.pad(ids.masked_fill(~in_text, FILL), (width, 0), value=FILL)
    contexts = history.unfold(1, width, 1)[:, :length]

    eligible = in_text.clone()
    if format.context_includes_prompt:
        known = torch.nn.functional.pad(in_text, (width, 0), value=False)
        for offset in range(width):
            eligible &= known[:, offset : offset + length]

    # Contexts are compared by a hash. A collision can only drop a token, and never scores one twice.
    hashes = _hashes(history, width, length)
    find_first = _first_by_packing if ids.device.type == "cpu" else _first_by_sorting
    scored = find_first(hashes, eligible).logical_and_(~special)
    if ignored is not None:
        ignored, own = ignored.to(ids.device), _hashes(history, width + 1, length)
        scored &= ignored.take(torch.searchsorted(ignored, own).clamp_max_(len(ignored) - 1)) != own
    return contexts, scored


def hashes_of_wording(rows: Sequence[Ids], width: int) -> Tensor | None:
    """Return the sorted hashes of every context in these rows together with its token, if there are any."""
    joined = torch.from_numpy(np.concatenate([np.zeros(0, int), *(np.append([FILL] * width, row) for row in rows)]))
    length = len(joined) - width
    return _hashes(joined.long()[None], width + 1, length).unique() if length > 0 else None


def _hashes(history: Tensor, width: int, length: int) -> Tensor:
    hashes = history[:, :length] * ODD_MULTIPLIER
    for offset in range(1, width):
        hashes.add_(history[:, offset : offset + length]).mul_(ODD_MULTIPLIER)
    return hashes


def _first_by_sorting(hashes: Tensor, eligible: Tensor) -> Tensor:
    # Positions that are not eligible share one hash, so they hide none that is.
    ordered, order = hashes.masked_fill(~eligible, 1).sort(dim=1, stable=True)
    is_first = torch.ones_like(eligible)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    return torch.empty_like(is_first).scatter_(1, order, is_first).logical_and_(eligible)


def _first_by_packing(hashes: Tensor, eligible: Tensor) -> Tensor:
    # NumPy sorts plain values ten times faster, so the position rides in the low bits. That finds the few
    # neighbours which may be repeats, and the whole hash decides among those.
    length = hashes.shape[1]
    bits = length.bit_length()
    first = eligible.numpy().copy()
    packed = (hashes & (-1 << bits)).mul_(eligible).bitwise_or_(torch.arange(length, device="cpu")).numpy()
    packed.sort(axis=1)
    flat = packed.ravel()
    high = flat >> bits
    alike = np.flatnonzero(high[1:] == high[:-1])
    maybe_repeats = np.concatenate([alike, alike + 1])
    places = maybe_repeats - maybe_repeats % length + (flat[maybe_repeats] & ((1 << bits) - 1))
    may_repeat = np.zeros(first.size, bool)
    may_repeat[places] = True
    places = np.flatnonzero(may_repeat & first.ravel())
    whole = hashes.numpy().ravel()[places]
    by_hash = np.argsort(whole, kind="stable")
    places, whole = places[by_hash], whole[by_hash]
    repeats = (whole[1:] == whole[:-1]) & (places[1:] // length == places[:-1] // length)
    first.ravel()[places[1:][repeats]] = False
    return torch.from_numpy(first)
