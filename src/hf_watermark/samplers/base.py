"""What the public samplers share."""

from typing import Any, ClassVar

from torch import Tensor

from hf_watermark._util.tensors import check_ids, result_on, with_float64
from hf_watermark.samplers.mark import Mark, mark_for
from hf_watermark.schemes.base import Scheme


class Sampler:
    """A scheme's decoder S(P, ζ) and its pivot, where ζ comes from the key and the context."""

    _scheme: ClassVar[Scheme]

    def __init__(
        self,
        key: str | int,
        *,
        context_width: int = 4,
        format: str = "native",
        key_b: str | None = None,
        key_b_probability: float | None = None,
    ) -> None:
        self.__wrapped__ = mark_for(key, self._scheme.name, context_width, 0, format, key_b, key_b_probability)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(context_width={self.__wrapped__.width})"

    def __getstate__(self) -> dict[str, Any]:
        # These names are those of stored pickles.
        return {"_width": self.__wrapped__.width, "_format": self.__wrapped__.format}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__wrapped__ = Mark(self._scheme, state["_format"], state["_width"])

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
        mark = self.__wrapped__
        return mark.choose(logits, mark.window(context))

    def pivot(self, tokens: Tensor, context: Tensor) -> Tensor:
        """Return the float64 pivots `(...)` of `tokens` `(...)` that followed `context` `(..., length)`.

        With vLLM's two keys the result is `(..., 2)`.
        """
        mark = self.__wrapped__
        tokens, window = check_ids(tokens, "tokens"), mark.window(context)
        if window.shape[:-1] != tokens.shape:
            raise ValueError(f"Each token needs one context: got {tuple(tokens.shape)} and {tuple(context.shape)}.")
        if (tokens < 0).any():
            raise ValueError("tokens holds a negative id.")
        pivots = mark.pivots(with_float64(tokens), with_float64(window.to(tokens.device)))
        return result_on(tokens.device, pivots)
