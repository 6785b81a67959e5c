"""What the schemes share: the key, checks of the input, and the choice between the plain and the fast path."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hf_watermark.devices import CACHE_BLOCK, check_ids, result_on, with_float64
from hf_watermark.formats import FORMATS
from hf_watermark.formats.base import FILL
from hf_watermark.keys import KEY_VARIABLE
from hf_watermark.validation import look_up, whole_number

_MAX_CONTEXT_WIDTH = 1024
_GLANCE_STRIDE = 127


class Sampler(ABC):
    """A scheme's decoder S(P, ζ) and its pivot, where ζ comes from the key and the context."""

    _scheme: ClassVar[str]
    # A token whose logit lies this far below the row's largest cannot be chosen.
    _reach: ClassVar[float]
    # With a helper model: how many of a token's rivals have their labels looked at, and how many pivots result.
    _rivals: ClassVar[int]
    _informed_terms: ClassVar[int]

    def __init__(
        self,
        key: str | int,
        *,
        context_width: int = 4,
        format: str = "native",
        key_b: str | None = None,
        key_b_probability: float | None = None,
    ) -> None:
        if key is None or key == "":
            raise ValueError(
                f"No key was given. Make one with `hf-watermark keygen` or generate_key(), keep it secret "
                f"(in {KEY_VARIABLE}, say), and pass it as `key`."
            )
        format_class = look_up(FORMATS, format, "format")
        if self._scheme not in format_class.schemes:
            raise ValueError(
                f"The {format} format has no {self._scheme} scheme. "
                f"Use scheme={format_class.schemes[0]!r}, or format='native'."
            )
        self._width = whole_number(context_width, "context_width", 1, _MAX_CONTEXT_WIDTH)
        self._format = format_class(
            key, scheme=self._scheme, width=self._width, key_b=key_b, key_b_probability=key_b_probability
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(context_width={self._width})"

    def sample(self, logits: Tensor, context: Tensor) -> Tensor:
        """Choose each row's next token. Over keys, it follows `softmax(logits)`.

        The same context always gives the same noise, so a decoding loop should sample a repeated context
        with `torch.multinomial` instead. `WatermarkProcessor` sees to that.

        Args:
            logits: `(batch, vocabulary)`, after temperature and truncation; `-inf` forbids a token.
            context: `(batch, length)` ids so far, of which the last `context_width` count.

        Returns:
            `(batch,)` token ids on the logits' device.
        """
        return self._sample(logits, self._window(context), coins=None)

    def pivot(self, tokens: Tensor, context: Tensor) -> Tensor:
        """Return the float64 pivots `(...)` of `tokens` `(...)` that followed `context` `(..., length)`.

        With vLLM's two keys the result is `(..., 2)`.
        """
        tokens, window = check_ids(tokens, "tokens"), self._window(context)
        if window.shape[:-1] != tokens.shape:
            raise ValueError(f"Each token needs one context: got {tuple(tokens.shape)} and {tuple(context.shape)}.")
        if (tokens < 0).any():
            raise ValueError("tokens holds a negative id.")
        return result_on(tokens.device, self._pivots(with_float64(tokens), with_float64(window.to(tokens.device))))

    def _pivots(self, tokens: Tensor, windows: Tensor, believed: Tensor | None = None) -> Tensor:
        """With `believed` probabilities, `tokens` and the result have a last dimension, as in `_informed_pivots`."""
        seeds = self._format.seeds(windows if believed is None else windows[..., None, :])
        labels = self._format.labels(seeds, tokens[..., None])
        pivots = (
            self._pivot(seeds, labels)
            if believed is None
            else self._informed_pivots(seeds, labels, believed[..., None])
        )
        return pivots[..., 0] if self._format.hidden_coin is None else pivots

    def _window(self, context: Tensor) -> Tensor:
        window = check_ids(context, "context")[..., -self._width :]
        missing = self._width - window.shape[-1]
        return torch.nn.functional.pad(window, (missing, 0), value=FILL) if missing else window

    def _sample(self, logits: Tensor, windows: Tensor, coins: Tensor | None) -> Tensor:
        if logits.ndim != 2 or not logits.is_floating_point() or windows.shape[:-1] != logits.shape[:1]:
            raise ValueError(
                "Expected floating-point logits (batch, vocabulary) and ids (batch, length), "
                f"got {logits.dtype} {tuple(logits.shape)} and ids for {tuple(windows.shape[:-1])} rows."
            )
        device = logits.device
        logits = with_float64(logits.detach())
        top = logits.amax(-1, keepdim=True).double()
        # The step's one copy to the host: the contexts to hash, and the largest logits to check.
        on_host = torch.cat([windows.to(logits.device), top.view(torch.int64)], dim=1).cpu()
        _check_rows(on_host.numpy()[:, -1].view(np.float64))

        candidates = self._format.seeds(on_host[:, :-1])
        seeds = candidates[:, :1]
        if self._format.hidden_coin is not None:
            coins = torch.rand(len(seeds), device="cpu") if coins is None else coins
            seeds = torch.where(coins[:, None, None] < self._format.hidden_coin, candidates[:, 1:], seeds)
        seeds = seeds.to(logits.device)

        if logits.device.type == "cpu":
            return self._decode_on_cpu(logits, top, seeds).to(device)
        # Shortcuts would make shapes depend on data, and so stall an accelerator.
        tokens = torch.arange(logits.shape[1], device=device)
        return self._decode(logits - top, self._format.labels(seeds, tokens), seeds)

    def _decode_on_cpu(self, logits: Tensor, top: Tensor, seeds: Tensor) -> Tensor:
        logits = logits if logits.dtype == torch.float64 else logits.float()
        values = logits.numpy()
        lowest = (top.numpy() - self._reach).astype(values.dtype)
        # Both paths give the same token, so a glance is enough to pick the faster.
        glance = values[:, ::_GLANCE_STRIDE] >= lowest
        if np.count_nonzero(glance) > glance.size // 8:
            return self._decode_wide(logits, top, seeds)
        return self._decode_among(values >= lowest, logits, top, seeds)

    def _decode_among(self, candidates: NDArray[np.bool_], logits: Tensor, top: Tensor, seeds: Tensor) -> Tensor:
        tokens, kept = compact(candidates, logits)
        return pick(tokens, self._decode(kept - top, self._format.labels(seeds, tokens), seeds))

    def _blocks(self, logits: Tensor, seeds: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yield slices of the vocabulary that fit the cache, each with its labels."""
        rows, size = logits.shape
        step = max(CACHE_BLOCK // rows, 1024)
        for start in range(0, size, step):
            stop = min(start + step, size)
            yield slice(start, stop), self._format.labels(seeds, torch.arange(start, stop, device="cpu"))

    @abstractmethod
    def _decode(self, logits: Tensor, labels: Tensor, seeds: Tensor) -> Tensor:
        """The plain decoder: each row's chosen column, from float64 logits whose largest is 0."""

    @abstractmethod
    def _decode_wide(self, logits: Tensor, top: Tensor, seeds: Tensor) -> Tensor:
        """The same choice, faster, for CPU rows in which many tokens are possible."""

    @abstractmethod
    def _pivot(self, seeds: Tensor, labels: Tensor) -> Tensor:
        """The pivot of tokens with these labels."""

    @abstractmethod
    def _informed_pivots(self, seeds: Tensor, labels: Tensor, believed: Tensor) -> Tensor:
        """Return pivots `(..., terms, candidates)` from the labels `(..., 1 + rivals, candidates)` of a token and its
        rivals, to which a model gives the `believed` probabilities. Whatever those are, the null law must hold.
        """

    @abstractmethod
    def _informed_certainties(self, believed: Tensor, true: Tensor, others: Tensor) -> Tensor:
        """Return those pivots' certainties `(..., terms)`, from the believed and the true probabilities
        `(..., 1 + rivals)`, and the sum of the squares of all other true probabilities `(..., 1)`.
        """


def compact(keep: NDArray[np.bool_], logits: Tensor) -> tuple[Tensor, Tensor]:
    """Return the columns `(rows, most kept)` at which `keep` holds, in order, and their logits, padded with -inf."""
    rows, columns = np.divmod(np.flatnonzero(keep), keep.shape[1])
    counts = np.bincount(rows, minlength=len(keep))
    filled = np.arange(counts.max()) < counts[:, None]
    padded = np.zeros(filled.shape, np.int64)
    padded[filled] = columns
    index = torch.from_numpy(padded)
    return index, logits.gather(1, index).masked_fill_(torch.from_numpy(~filled), -math.inf)


def pick(values: Tensor, columns: Tensor) -> Tensor:
    """Return `values[row, columns[row]]` for every row."""
    return values.gather(1, columns[:, None])[:, 0]


def _check_rows(top: NDArray[np.float64]) -> None:
    if np.isfinite(top).all():
        return
    row = int(np.argmin(np.isfinite(top)))
    if top[row] == -math.inf:
        raise ValueError(
            f"Row {row} has no allowed token: all of its logits are -inf. "
            "Loosen bad_words_ids, prefix_allowed_tokens_fn or your other constraints."
        )
    raise ValueError(
        f"Row {row} of the logits holds NaN or +inf. The model may have overflowed: "
        "try bfloat16 or float32, or remove_invalid_values=True."
    )
