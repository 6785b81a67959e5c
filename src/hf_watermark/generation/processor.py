"""The processor that users hand to `generate()`."""

import logging
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from transformers import LogitsProcessor
from transformers.generation.configuration_utils import BaseWatermarkingConfig

from hf_watermark._util.tensors import uncompiled
from hf_watermark.generation import callers
from hf_watermark.generation.chooser import Chooser, RowMarks
from hf_watermark.generation.mark import Mark, is_watermark, mark_of
from hf_watermark.generation.placement import choose_at_the_end, chooser_in, install

logger = logging.getLogger(__name__)

# The ids of the processors whose watermark nobody has used yet.
_awaiting_use: set[int] = set()


class WatermarkProcessor(LogitsProcessor):
    """Marks the text of `model.generate(..., logits_processor=[WatermarkProcessor(watermark)])`.

    Wherever it stands in the list, and even inside a function there, the token is chosen after temperature,
    truncation and every other processor. It always samples, also under `do_sample=False`. One object serves any number
    of calls and threads. A single `Watermark` may also stand in the list itself.

    Outside `generate()`, it maps ids `(batch, length)` and scores `(batch, vocabulary)` to scores that are 0 for
    the chosen token and `-inf` elsewhere. It cannot see where the prompt ends there, so there is no warm-up,
    and no `variety` unless one was stated.

    Args:
        watermark: a `Watermark`, or a list with one for each prompt. A prompt whose entry is None is left to the
            call's own sampling.

    Raises:
        TypeError: if it is no `Watermark`.
        ValueError: if the list is empty. A call raises it for logits that hold NaN or allow no token.

    Examples:
        >>> processors = [WatermarkProcessor(watermark)]
        >>> output = model.generate(**inputs, do_sample=True, logits_processor=processors)
        >>> detector.detect(tokenizer.decode(output[0])).is_watermarked
        True
    """

    _warns_if_unused: ClassVar[bool] = True

    def __init__(self, watermark: BaseWatermarkingConfig | Sequence[BaseWatermarkingConfig | None]) -> None:
        self._take(list(watermark) if isinstance(watermark, list | tuple) else watermark)
        if self._warns_if_unused:
            _awaiting_use.add(id(self))

    def _take(self, watermark: Any) -> None:
        self.watermark = watermark
        self._marks = RowMarks.of(watermark) if isinstance(watermark, list) else mark_of(watermark)

    def __repr__(self) -> str:
        return f"WatermarkProcessor({self.watermark!r})"

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return uncompiled(self.__call__, input_ids, scores)
        watermark = take_watermark(self)
        mark = self._marks if isinstance(watermark, list) else mark_of(watermark)
        return marked_scores(self, mark, input_ids, scores)

    def __getstate__(self) -> dict[str, Any]:
        take_watermark(self)  # The copy will do the marking, so this one need not warn that it went unused.
        # Only a `Watermark` knows when its key must stay out of a file.
        return {name: value for name, value in vars(self).items() if name != "_marks"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.watermark is not None:
            self._take(self.watermark)

    def __del__(self, awaiting_use: set[int] = _awaiting_use, logger: logging.Logger = logger) -> None:
        # Code that ignores a processor never calls it, so only this can warn. The defaults outlive globals at exit.
        if id(self) in awaiting_use:
            awaiting_use.remove(id(self))
            logger.warning(
                "A watermark's processor was never called, so it marked no text. Continuous batching and some models "
                "ignore logits_processor=, and a custom_generate may. Use watermark.attach(model), which marks such "
                "calls or raises an error."
            )


class ConfiguredProcessor(WatermarkProcessor):
    """One that transformers built from a config. Its own decoding methods always call it, or fail aloud."""

    _warns_if_unused = False


def marked_scores(processor: object, marks: Mark | RowMarks, input_ids: Tensor, scores: Tensor) -> Tensor:
    """Do what a `processor` of these `marks` does: choose now if nothing follows it, and else see to it later."""
    processors, is_probe = callers.calling_list(processor)
    if processors is None:
        callers.refuse_unknown_decoding(processor)
        return Chooser(marks)(input_ids, scores)

    if chooser_in(processors) is None:
        decodings = callers.running_decodings()
        if not decodings or decodings[0].processors is not processors:
            callers.refuse_unknown_decoding(processor)
            if processors[-1] is processor:
                return Chooser(marks)(input_ids, scores)
            choose_at_the_end(processors, Chooser(marks))
            return scores
        if processor not in processors and len(scores) != len(decodings[0].input_ids):
            raise ValueError(
                "The watermark was called on only some rows of the batch, where it would choose before the "
                "temperature. Give WatermarkProcessor a list instead, with a Watermark or None for each prompt."
            )
        install(marks, decodings[0], decodings[1:])

    if (chooser := chooser_in(processors)) is not None:
        if chooser.marks != marks:
            raise ValueError("generate() was given two different watermarks. A text can carry only one.")
        chooser.is_probed = is_probe
    return scores


def take_watermark(processor: Any) -> Any:
    """Return a processor's watermark, or list of them, to a caller who sees to it that the text is marked."""
    if is_watermark(processor):
        return processor
    _awaiting_use.discard(id(processor))
    return processor.watermark


def is_marking(processor: object) -> bool:
    """Say whether an entry of `logits_processor` is ours: a `WatermarkProcessor`, or a `Watermark` itself."""
    return isinstance(processor, WatermarkProcessor) or is_watermark(processor)
