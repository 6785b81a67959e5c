"""The public samplers: a scheme's bare decoder and pivot, for a decoding loop of the user's own."""

import os
from typing import Any, ClassVar

import torch
from torch import Tensor

from hf_watermark._util.tensors import check_ids, result_on, uncompiled, with_float64
from hf_watermark.generation.mark import Mark
from hf_watermark.generation.step import (
    Contexts,
    adaptive_contexts,
    check_maxima,
    check_shapes,
    choose_tokens,
    last_ids,
)
from hf_watermark.keys import GivenKey
from hf_watermark.schemes.base import Scheme
from hf_watermark.schemes.gumbel import GumbelMax
from hf_watermark.schemes.inverse import InverseTransform
from hf_watermark.settings import WatermarkOptions, Width


class Sampler:
    """A scheme's decoder S(P, ζ) and its pivot, where ζ comes from the key and the context."""

    _scheme: ClassVar[Scheme]

    def __init__(
        self,
        key: str | bytes | int | os.PathLike[str],
        *,
        context_width: Width = 4,
        format: str = "native",
        key_b: str | os.PathLike[str] | None = None,
        key_b_probability: float | None = None,
    ) -> None:
        options = WatermarkOptions(self._scheme.name, context_width, format=format, key_b_probability=key_b_probability)
        self.__wrapped__ = Mark.of(GivenKey(key, key_b), options)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(context_width={self.__wrapped__.options.context_width!r})"

    def __getstate__(self) -> dict[str, Any]:
        # These names are those of stored pickles.
        return {"_width": self.__wrapped__.options.context_width, "_format": self.__wrapped__.key}

    def __setstate__(self, state: dict[str, Any]) -> None:
        keyed = state["_format"]
        options = {**vars(keyed), "scheme": self._scheme.name, "context_width": state["_width"], "format": keyed.name}
        self.__wrapped__ = Mark(WatermarkOptions.of(options), (keyed,))

    def sample(self, logits: Tensor, context: Tensor) -> Tensor:
        """Choose each row's next token. Over keys, it follows `softmax(logits)`.

        The same context always gives the same noise, so a decoding loop should sample a repeated context
        with `torch.multinomial` instead. `WatermarkProcessor` sees to that.

        Args:
            logits: `(batch, vocabulary)`, after temperature and truncation; `-inf` forbids a token.
            context: `(batch, length)` ids so far, of which the last `context_width` count. For adaptive contexts,
                give all that were generated, and not the prompt.

        Returns:
            `(batch,)` token ids on the logits' device.

        Raises:
            ValueError: for other shapes, or a row that holds NaN or +inf, or allows no token.
            TypeError: if `context` is no tensor of integers.
        """
        if torch.compiler.is_compiling():
            return uncompiled(self.sample, logits, context)
        mark, contexts = self.__wrapped__, self._contexts(context)
        check_shapes(logits, contexts)
        choice = choose_tokens(mark.options, logits, Contexts(mark, contexts))
        check_maxima(choice.top.cpu().numpy())
        return choice.tokens

    def pivot(self, tokens: Tensor, context: Tensor) -> Tensor:
        """Compute the number that detection tests for each token.

        Args:
            tokens: `(...)` ids that were written.
            context: `(..., length)` ids before each, as for `sample`.

        Returns:
            The float64 pivots `(...)`, or `(..., 2)` with vLLM's two keys.

        Raises:
            ValueError: if the shapes do not match, or a token is negative.
            TypeError: if either is no tensor of integers.
        """
        tokens, contexts = check_ids(tokens, "tokens"), self._contexts(context)
        if contexts.shape[:-1] != tokens.shape:
            raise ValueError(f"Each token needs one context: got {tuple(tokens.shape)} and {tuple(context.shape)}.")
        if (tokens < 0).any():
            raise ValueError("tokens holds a negative id.")
        pivots = self.__wrapped__.pivots(with_float64(tokens), with_float64(contexts.to(tokens.device)))
        return result_on(tokens.device, pivots)

    def _contexts(self, context: Tensor) -> Tensor:
        if check_ids(context, "context").ndim == 0:
            raise ValueError("context must be shaped (..., length), got a single id.")
        options = self.__wrapped__.options
        ids = last_ids(context, options.longest_context)
        if not options.is_adaptive:
            return ids
        rows = ids.reshape(-1, options.longest_context)
        return adaptive_contexts(rows, context.reshape(len(rows), context.shape[-1])).view(ids.shape)


class GumbelMaxSampler(Sampler):
    """Aaronson's Gumbel-max watermark.

    Every token w has a number U_w, uniform on (0, 1). The decoder takes argmax_w log(U_w) / P_w. The pivot is the
    chosen token's U_w, which is uniform in unmarked text and closer to 1 in marked text.

    Args:
        key: as for `Watermark`.
        context_width: the number of earlier tokens that seed each step's noise, or `"adaptive"`.
        format: `"native"`, `"vllm"` or `"sglang"`.
        key_b: SGLang's second key.
        key_b_probability: the chance that a step uses an engine's second key.

    Raises:
        ValueError: for a missing key or a bad setting, as for `Watermark`.

    Examples:
        >>> sampler, context = GumbelMaxSampler(key), torch.tensor([[464, 3290, 318, 257]])
        >>> tokens = sampler.sample(torch.zeros(1, 50_000), context)
        >>> bool(sampler.pivot(tokens, context) > 0.99)
        True
    """

    _scheme = GumbelMax()


class InverseTransformSampler(Sampler):
    """Kuditipudi et al.'s inverse-transform watermark.

    Every token w has a number U_w, uniform on (0, 1), and the tokens are lined up by it. The decoder takes the first
    token at which the running sum of P passes one more uniform number U. The pivot is |U − U_w|. In unmarked text its
    distribution function is 1 − (1 − r)², and in marked text it is closer to 0.

    Args:
        key: as for `Watermark`.
        context_width: the number of earlier tokens that seed each step's noise, or `"adaptive"`.
        format: only `"native"` has this scheme.
        key_b: SGLang's second key.
        key_b_probability: the chance that a step uses an engine's second key.

    Raises:
        ValueError: for a missing key or a bad setting, as for `Watermark`.

    Examples:
        >>> sampler, context = InverseTransformSampler(key), torch.tensor([[464, 3290, 318, 257]])
        >>> tokens = sampler.sample(torch.zeros(1, 50_000), context)
        >>> bool(sampler.pivot(tokens, context) < 0.01)
        True
    """

    _scheme = InverseTransform()
