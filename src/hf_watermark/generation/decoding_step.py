"""The whole marking step for a decoding loop of the user's own, in a form that a graph can capture."""

from collections.abc import Sequence
from itertools import count
from typing import NoReturn
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from transformers.generation.configuration_utils import BaseWatermarkingConfig

from hf_watermark._util.tensors import check_ids, is_capturing, with_float64
from hf_watermark._util.validation import fraction
from hf_watermark.generation import gpu, greedy, pacing
from hf_watermark.generation.batch import TableBatch, TableRows, fresh_nonce
from hf_watermark.generation.greedy import Narrowing, warpers_of
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import Contexts, SlotKeys, check_maxima, check_shapes, choose_tokens, find_contexts
from hf_watermark.generation.truncation import NO_TRUNCATION, Truncation
from hf_watermark.settings import Sampling

# A compiled graph knows a step only by its number, and so holds nothing of the key.
_steps: WeakValueDictionary[int, "DecodingStep"] = WeakValueDictionary()
_numbers = count()


class DecodingStep:
    """Takes a model's raw logits to marked tokens, with temperature, truncation, warm-up, repeats and variety.

    All that changes from step to step is in tensors. So a call works under `torch.compile(fullgraph=True)`, and in a
    CUDA graph if the native format's kernels run there. Call it once before you capture it, and keep this object for
    as long as the graph. Under one seed of torch, it gives the tokens of `generate()`.

    Args:
        watermark: a `Watermark`.
        prompt_lengths: `(batch,)`, how many ids of each row are its prompt. It must be on the logits' device.
        temperature: as in `generate()`. 0 is greedy, and such texts are paced.
        top_k: as in `generate()`; 0 keeps all tokens.
        top_p: as in `generate()`.
        min_p: as in `generate()`.
        max_new_tokens: the most tokens that a text will get, if that is known. Short texts then get a shorter warm-up,
            and cold ones are steered so that they are found by then.
        eos_token_id: the id or ids that end a text. Pacing never puts one in, or takes one out.

    Raises:
        TypeError: if it is no `Watermark`, or the lengths are no tensor of integers.
        ValueError: for a setting out of its range.

    Examples:
        >>> ids, lengths = torch.zeros(1, 60, dtype=torch.long), torch.tensor([1])
        >>> step = DecodingStep(watermark, lengths, temperature=0.7, top_p=0.9)
        >>> for _ in range(59):
        ...     tokens = step(torch.randn(1, 50_000), ids, lengths)
        ...     _ = ids.scatter_(1, lengths[:, None], tokens[:, None]), lengths.add_(1)
        >>> bool(detector.detect_ids(ids).is_watermarked)
        True
    """

    def __init__(
        self,
        watermark: BaseWatermarkingConfig,
        prompt_lengths: Tensor,
        *,
        temperature: float = 1.0,
        top_k: int = 0,
        top_p: float = 1.0,
        min_p: float = 0.0,
        max_new_tokens: int | None = None,
        eos_token_id: int | Sequence[int] | None = None,
    ) -> None:
        self._mark = mark = mark_of(watermark)
        self._warmup = mark.options.warmup_for(max_new_tokens)
        Sampling(temperature or None, top_k or None, top_p)
        fraction(min_p, "min_p", zero=True, one=True)
        settings = {"temperature": temperature, "top_k": top_k, "top_p": top_p, "min_p": min_p}
        narrowing = Narrowing.of_settings(settings)
        greedy.check_call(mark, "sample", narrowing, max_new_tokens)
        self._is_greedy = narrowing.is_greedy
        self._truncation = NO_TRUNCATION if self._is_greedy else Truncation.of_last(warpers_of(settings))[0]

        if check_ids(prompt_lengths, "prompt_lengths").ndim != 1:
            raise ValueError(f"prompt_lengths must be shaped (batch,), got {tuple(prompt_lengths.shape)}.")
        self._slots = torch.arange(len(prompt_lengths), device=prompt_lengths.device)
        self._prompt_lengths, self._nonces = torch.empty_like(self._slots), torch.empty_like(self._slots)
        self._plan = None
        if near_ties := narrowing.near_ties(mark.options):
            plan = pacing.plan_of(
                mark.options,
                near_ties,
                is_greedy=self._is_greedy,
                answer_start=self._prompt_lengths[:, None],
                max_new_tokens=max_new_tokens,
                end_tokens=greedy.end_tokens_in(eos_token_id),
            )
            self._plan = plan._replace(end_tokens=plan.end_tokens.to(with_float64(self._slots).device))
        # An offset of −1 says that even the last id is in the table.
        self._offsets = torch.full_like(self._slots, -1)
        self._sum_of_tops = with_float64(torch.zeros_like(self._slots)).double()
        self.restart(prompt_lengths)
        # The round keys go to the device now, since memory that is taken while a graph is made belongs to that graph.
        self._keys = SlotKeys(mark, len(self._slots))
        self._keys.hashed(Contexts(mark, self._slots[:, None].repeat(1, mark.options.longest_context)), self._slots)
        self._number = next(_numbers)
        _steps[self._number] = self

    def __reduce__(self) -> NoReturn:
        raise TypeError("A DecodingStep belongs to its graph, and cannot be copied or pickled. Make a new one.")

    def restart(self, prompt_lengths: Tensor) -> None:
        """Begin new texts, with fresh noise from torch's generator. A graph that was captured stays valid.

        Args:
            prompt_lengths: `(batch,)`, as for the constructor.

        Raises:
            ValueError: if the size of the batch has changed.
        """
        if check_ids(prompt_lengths, "prompt_lengths").shape != self._slots.shape:
            raise ValueError(f"This step has {len(self._slots)} rows, got lengths {tuple(prompt_lengths.shape)}.")
        self._prompt_lengths.copy_(prompt_lengths)
        self._nonces.copy_(self._slots * 0 if self._is_greedy else self._slots + fresh_nonce())
        self._sum_of_tops.zero_()

    def __call__(self, logits: Tensor, ids: Tensor, lengths: Tensor) -> Tensor:
        """Choose each row's next token. This never waits for the kernels, so call `check` at the end.

        Args:
            logits: `(batch, vocabulary)`, after any penalties, and before temperature and truncation.
            ids: `(batch, longest text)`. Each row starts with its prompt and the tokens that were chosen so far.
            lengths: `(batch,)`, how many ids each row has, or one number for all rows, as a tensor.

        Returns:
            `(batch,)` token ids.

        Raises:
            ValueError: for other shapes or devices. Where no kernel runs, also for what `check` reports.
            RuntimeError: if a CUDA graph is being captured, and the kernels cannot be used.
        """
        if torch.compiler.is_dynamo_compiling():
            tokens: Tensor = torch.ops.hf_watermark.decoding_step(logits.detach(), ids, lengths, self._number)
            return tokens
        mark, slots = self._mark, self._slots
        ids, lengths = check_ids(ids, "ids"), check_ids(lengths, "lengths")
        check_shapes(logits, ids)
        if len(ids) != len(slots) or lengths.shape not in ((), (1,), slots.shape):
            raise ValueError(f"This step has {len(slots)} rows, got {len(ids)} and lengths {tuple(lengths.shape)}.")
        if {logits.device, ids.device, lengths.device} != {slots.device}:
            raise ValueError(f"logits, ids and lengths must all be on {slots.device}, where prompt_lengths was.")
        if is_capturing(slots.device) and not gpu.supports(mark.key, slots.device):
            raise RuntimeError("A CUDA graph needs the watermark's kernels, and so the native format and Triton.")

        # No length may make a kernel read outside the ids.
        positions = (lengths.clamp(0, ids.shape[1]) - 1).expand(len(slots))
        settings = self._warmup, mark.options.effective_variety, self._plan
        rows = TableRows(slots, slots, positions, self._offsets)
        contexts = find_contexts(mark, TableBatch(ids, self._prompt_lengths, self._nonces, rows, *settings))
        choice = choose_tokens(mark.options, logits, self._keys.hashed(contexts, slots), self._truncation)
        if choice.top.is_cpu:
            check_maxima(choice.top.numpy())
        else:
            self._sum_of_tops.add_(choice.top)  # A sum stays finite only if all of its terms are.
        return choice.tokens

    def check(self) -> None:
        """Wait for the device, and see that all logits since the last `restart` gave a distribution.

        Raises:
            ValueError: if a row held NaN or +inf, or allowed no token. Its tokens from there on mean nothing.
        """
        check_maxima(self._sum_of_tops.cpu().numpy())


@torch.library.custom_op("hf_watermark::decoding_step", mutates_args=())
def _decoding_step(logits: Tensor, ids: Tensor, lengths: Tensor, number: int) -> Tensor:
    return _steps[number](logits, ids, lengths)


@_decoding_step.register_fake
def _shape(logits: Tensor, *_: object) -> Tensor:
    return logits.new_empty(logits.shape[0], dtype=torch.int64)
