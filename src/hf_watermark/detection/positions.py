"""Which positions of a batch of ids are scored, and with what context. Repeats are found by sorting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hf_watermark._util.tensors import Array
from hf_watermark.detection.text.splitters import Splitter, special_ids
from hf_watermark.detection.text.variants import tokens_of, variants
from hf_watermark.formats import adaptive
from hf_watermark.formats.base import FILL, Key, Repeats, signed
from hf_watermark.settings import LONGEST_ADAPTIVE, WatermarkOptions

ODD_MULTIPLIER = signed(0xD1342543DE82EF95, 64)


def hashes_of(contexts: Tensor) -> Tensor:
    """Return one integer `(...)` for each of the `contexts` `(..., width)`."""
    hashes = contexts[..., 0].long() * ODD_MULTIPLIER
    for slot in range(1, contexts.shape[-1]):
        hashes.add_(contexts[..., slot]).mul_(ODD_MULTIPLIER)
    return hashes


def first_by_sorting(hashes: Tensor, eligible: Tensor) -> Tensor:
    """Say `(batch, length)` which `eligible` positions have a hash that no earlier eligible one has."""
    # Positions that are not eligible share one hash, so they hide none that is.
    ordered, order = hashes.masked_fill(~eligible, 1).sort(dim=1, stable=True)
    is_first = torch.ones_like(eligible)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    return torch.empty_like(is_first).scatter_(1, order, is_first).logical_and_(eligible)


def first_by_packing(hashes: Tensor, eligible: Tensor) -> Tensor:
    """The same on the CPU."""
    # NumPy sorts plain values ten times faster, so the position replaces a hash's low bits. That finds the few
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


def longest_matches(history: Array, counts: Array | None = None, memory: int = 0) -> Array | None:
    """Return `(batch, length)`: how many of the last four ids before each position also stand together earlier.

    The `history` `(batch, 4 + length)` starts with the fill. If there are `counts`, one for each of its ids, an earlier
    place is a match only if its count is lower by at most `memory`.

    The places that share a suffix form a group. Each round splits the groups by one more id, and drops the places that
    are then alone. It sorts a group's number, an id and a place as one integer, and returns None if they do not fit.
    """
    flat, matches = history.ravel(), np.zeros(history.size, np.int8)
    place_bits, id_bits = flat.size.bit_length(), int(flat.max(initial=0)).bit_length()
    if 2 * place_bits + id_bits > 63:
        return None
    # In the first round, each row is a group. The fill stays negative, and so sorts in front of its row.
    packed = history << place_bits
    packed |= np.arange(flat.size).reshape(history.shape)
    packed.sort()
    packed = packed.ravel()
    for width in range(1, LONGEST_ADAPTIVE + 1):
        suffixes, is_repeat = packed >> place_bits, np.zeros(len(packed) + 1, bool)
        np.equal(suffixes[1:], suffixes[:-1], out=is_repeat[1:-1])
        is_repeat[:-1] &= suffixes >= 0
        (shared,) = (is_repeat[:-1] | is_repeat[1:]).nonzero()
        places, is_repeat = packed.take(shared) & (1 << place_bits) - 1, is_repeat.take(shared)
        is_match = is_repeat if counts is None else is_repeat & (np.diff(counts.take(places), prepend=0) <= memory)
        matches[places.compress(is_match)] = width
        if width == LONGEST_ADAPTIVE or not len(shared):
            break
        groups = np.cumsum(~is_repeat, dtype=np.int64)
        packed = (groups << id_bits | flat.take(places - width)) << place_bits | places
        packed.sort()
    return matches.reshape(history.shape)[:, LONGEST_ADAPTIVE - 1 : -1]


_POWERS = np.full(1024, ODD_MULTIPLIER).cumprod()[::-1]
# Up to this length, calling torch costs one row more than the work. It must be a power of two.
SHORT_ROW = 2**11


class Positions(NamedTuple):
    """A batch's `contexts` `(batch, length, width)`, and masks `(batch, length)` of the positions that are `in_text`
    and `scored`. Those `summed` for the whole text end where the format's engine stops marking.
    """

    contexts: Tensor
    in_text: Tensor
    scored: Tensor
    summed: Tensor


class PositionFinder:
    """A position is scored when its token is not special, and its whole context lies in the text and is new in it.

    A repeated context has the same noise, so scoring it again would count one piece of evidence twice. Adaptive
    contexts are scored at the same positions as those of width 4, from which they are cut.

    Args:
        ignored: from `hashes_of_wording`.
        repeats: the format's own notion of a repeat, if it has one.
    """

    def __init__(
        self,
        options: WatermarkOptions,
        format: type[Key],
        tokenizer: object,
        ignored: Tensor | None,
        repeats: Repeats | None = None,
    ) -> None:
        self._width, self._is_adaptive = options.longest_context, options.is_adaptive
        self._format, self._ignored, self._repeats = format, ignored, repeats
        special = special_ids(tokenizer)
        # Its last entry stands for every larger id.
        self._is_special = np.zeros(max(special, default=0) + 2, bool)
        self._is_special[special] = True

    def __call__(self, ids: Tensor, mask: Tensor | None) -> Positions:
        """Take `ids` `(batch, length)` and their `mask`, which is None where nothing is padded."""
        width, length, format = self._width, ids.shape[1], self._format
        is_plain = mask is None and self._ignored is None and not self._repeats and format.context_includes_prompt
        if is_plain and ids.is_cpu and ids.shape[0] == 1 and width < length <= SHORT_ROW:
            row = ids.numpy()[0]
            if not np.count_nonzero(self._is_special.take(row, mode="clip")):
                return _of_one_adaptive_row(row) if self._is_adaptive else _of_one_row(row, width)
        special = self._are_special(ids)
        # Special tokens before the first word are padding or a start mark, whatever the mask says.
        is_word = ~special if mask is None else mask & ~special
        first_word = is_word.view(torch.uint8).argmax(-1, keepdim=True) if length else ids[:, :1]
        in_text = torch.arange(length, device=ids.device) >= first_word
        in_text = in_text if mask is None else in_text & mask

        history = torch.nn.functional.pad(ids, (width, 0), value=FILL)
        history[:, width:].masked_fill_(~in_text, FILL)
        eligible = in_text.clone()
        if format.context_includes_prompt:
            known = torch.nn.functional.pad(in_text, (width, 0), value=False)
            for offset in range(width):
                eligible &= known[:, offset : offset + length]

        contexts = whole = history.unfold(1, width, 1)[:, :length]
        if self._is_adaptive:
            contexts, is_new = _adaptive_contexts(history, whole)
            scored = is_new.logical_and_(eligible).logical_and_(is_word)
        else:
            scored = self._first(hashes_of(contexts), contexts, ids, eligible).logical_and_(is_word)
        if self._ignored is not None:
            ignored, with_token = self._ignored.to(ids.device), _hashes_with_tokens(whole, ids, self._is_adaptive)
            scored &= ignored.take(torch.searchsorted(ignored, with_token).clamp_max_(len(ignored) - 1)) != with_token
        limit = format.max_scored_tokens
        summed = scored if limit is None or length <= limit else scored & (scored.cumsum(-1) <= limit)
        return Positions(contexts, in_text, scored, summed)

    def without_end_padding(self, ids: Array, in_text: Array) -> Array:
        """Return `in_text` without the special tokens after each row's last word. They may be padding with no mask."""
        is_special = self._is_special.take(ids, mode="clip") & in_text
        if not np.count_nonzero(is_special):
            return in_text
        up_to_last_word: Array = np.logical_or.accumulate((in_text & ~is_special)[:, ::-1], axis=1)[:, ::-1]
        return in_text & up_to_last_word

    def up_to_last_word(self, ids: Tensor, in_text: Tensor) -> Tensor:
        """The same in torch."""
        from_end = (in_text & ~self._are_special(ids)).flip(-1).view(torch.uint8)
        if not from_end.shape[1]:
            return in_text
        return in_text & (torch.arange(ids.shape[1], 0, -1, device=ids.device) > from_end.argmax(-1, keepdim=True))

    def _are_special(self, ids: Tensor) -> Tensor:
        table = torch.from_numpy(self._is_special).to(ids.device)
        return table.index_select(0, ids.clamp(0, len(table) - 1).flatten()).view(ids.shape)

    def without_repeats(self, contexts: Tensor, tokens: Tensor) -> Positions:
        """Return the positions of rows of `contexts` `(batch, length, width)` that come from several texts."""
        everywhere = torch.ones(contexts.shape[:2], dtype=torch.bool, device=contexts.device)
        scored = self._first(hashes_of(contexts), contexts, tokens, everywhere)
        return Positions(contexts, everywhere, scored, scored)

    def _first(self, hashes: Tensor, contexts: Tensor, tokens: Tensor, eligible: Tensor) -> Tensor:
        """Return the `eligible` positions that repeat no earlier one.

        Contexts are compared by their `hashes`. A collision can only drop a token, and never scores one twice.
        """
        find_first = first_by_packing if hashes.is_cpu else first_by_sorting
        if self._repeats is None or self._repeats.by_context:
            eligible = find_first(hashes, eligible)
        if self._repeats is None:
            return eligible
        identities = self._repeats.identity(contexts.long(), tokens.long())
        return find_first((identities + 1) * ODD_MULTIPLIER, eligible & (identities >= 0))


def hashes_of_wording(wording: Sequence[str], splitter: Splitter, options: WatermarkOptions) -> Tensor | None:
    """Return the sorted hashes of every context with its token that the wording may have inside other texts."""
    forms = {form for text in wording for form in (text, " ".join(text.split()))}
    placed = [before + form for form in sorted(forms) for before in ("", " ")]
    spelt = [variants(text, splitter.count, repair=True) for text in placed]
    width = options.longest_context
    rows = [np.append([FILL] * width, tokens.ids) for tokens in tokens_of(spelt, splitter, with_offsets=False)]
    joined = torch.from_numpy(np.concatenate(rows)).long()
    if len(joined) <= width:
        return None
    hashes: Tensor = _hashes_with_tokens(joined.unfold(0, width, 1)[:-1], joined[width:], options.is_adaptive).unique()
    return hashes


def _of_one_row(ids: Array, width: int) -> Positions:
    """The same in NumPy, for a row with no special token."""
    history, masks = np.empty(width + len(ids), np.int64), np.empty((2, 1, len(ids)), bool)
    history[:width], history[width:], masks[:] = FILL, ids, True
    contexts = np.ndarray((1, len(ids), width), np.int64, history, strides=(0, 8, 8))
    hashes = contexts[0, width:] @ _POWERS[-width:]
    order = hashes.argsort(kind="stable")
    hashes = hashes[order]
    masks[1, 0, :width] = masks[1, 0, width:][order[1:][hashes[1:] == hashes[:-1]]] = False
    scored = torch.from_numpy(masks[1])
    return Positions(torch.from_numpy(contexts), torch.from_numpy(masks[0]), scored, scored)


def _of_one_adaptive_row(ids: Array) -> Positions:
    """The same for adaptive contexts. One sort of hashes finds the repeats of all four suffixes."""
    history = np.concatenate([np.full(LONGEST_ADAPTIVE, FILL), ids])
    # The columns, the hashes and `occurred` are `(4, length)`: one row for each id of a context, or for each width.
    columns = np.ndarray((LONGEST_ADAPTIVE, len(ids)), np.int64, history, strides=(8, 8)).copy()
    hashes = (columns[::-1] * _POWERS[-LONGEST_ADAPTIVE:, None]).cumsum(0)
    # A place replaces the low bits of its hash. A collision in the 53 that remain can only lengthen a context.
    packed = hashes & -SHORT_ROW | np.arange(len(ids))
    packed.sort()
    widths, neighbours = ((packed[:, 1:] ^ packed[:, :-1]).view(np.uint64) < SHORT_ROW).nonzero()
    occurred = np.zeros(hashes.shape, bool)
    occurred[widths, packed[widths, neighbours + 1] % SHORT_ROW] = True
    occurred[-1, :LONGEST_ADAPTIVE] = True
    contexts, scored = columns.T[None], torch.from_numpy(~occurred[-1:])
    adaptive.shorten(contexts, adaptive.are_common(contexts), list(occurred[:-1]))
    return Positions(torch.from_numpy(contexts), torch.from_numpy(np.ones((1, len(ids)), bool)), scored, scored)


def _adaptive_contexts(history: Tensor, whole: Tensor) -> tuple[Tensor, Tensor]:
    """Cut the `whole` contexts `(batch, length, 4)` of a `history` `(batch, 4 + length)` that starts with the fill.

    Also say `(batch, length)` which of the whole ones are new.
    """
    if history.is_cpu and (matches := longest_matches(history.numpy())) is not None:
        return _cut(whole, matches), torch.from_numpy(matches < LONGEST_ADAPTIVE)
    contexts, suffixes = whole.clone(), (whole[..., -width:] for width in range(1, LONGEST_ADAPTIVE + 1))
    *are_new, is_new = (first_by_sorting(hashes_of(suffix), (suffix != FILL).all(-1)) for suffix in suffixes)
    adaptive.shorten(contexts, adaptive.are_common(contexts), [~of_width for of_width in are_new])
    return contexts, is_new


def with_short_memory(positions: Positions, ids: Tensor, memory: int) -> Positions:
    """Cut the adaptive contexts anew, as if only the last `memory` scored tokens had come before each.

    A passage's contexts were chosen without the text that now stands in front of it, so these match them more often.
    They differ from each other only within any `memory` scored tokens, so no longer window may be tested.
    """
    on_host = ids.masked_fill(~positions.in_text, FILL).cpu()
    history = torch.nn.functional.pad(on_host, (LONGEST_ADAPTIVE, 0), value=FILL)
    # For each id of the history, the number of scored tokens up to it.
    counts = torch.nn.functional.pad(positions.scored.cpu().cumsum(-1), (LONGEST_ADAPTIVE, 0)).numpy().ravel()
    if (matches := longest_matches(history.numpy(), counts, memory)) is None:
        return positions
    contexts = _cut(history.unfold(1, LONGEST_ADAPTIVE, 1)[:, :-1], matches)
    return positions._replace(contexts=contexts.to(ids.device))


def _cut(whole: Tensor, matches: Array) -> Tensor:
    # Each of the four columns lies in one piece, which makes the arithmetic on it several times faster.
    contexts = np.moveaxis(whole.numpy(), -1, 0).copy().transpose(1, 2, 0)
    adaptive.shorten(contexts, adaptive.are_common(contexts), [matches >= width for width in adaptive.SHORTER_WIDTHS])
    return torch.from_numpy(contexts)


def _hashes_with_tokens(whole: Tensor, tokens: Tensor, is_adaptive: bool) -> Tensor:
    """An adaptive context depends on the text around it, so the shortest that it can be stands for all its widths."""
    if is_adaptive:
        whole = whole.clone()
        adaptive.shorten(whole, adaptive.are_common(whole), [False] * len(adaptive.SHORTER_WIDTHS))
    return hashes_of(whole).add_(tokens).mul_(ODD_MULTIPLIER)
