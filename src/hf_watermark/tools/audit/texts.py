"""Texts that a local model writes for a measurement or a calibration. Each batch is generated once, and cached."""

import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from huggingface_hub.constants import HF_HOME
from safetensors.torch import load_file, save
from torch import Tensor
from transformers import LogitsProcessor, LogitsProcessorList, SynthIDTextWatermarkingConfig, WatermarkingConfig

from hf_watermark._util.storing import digest, write_whole
from hf_watermark._util.validation import whole_number
from hf_watermark.detection import pretrained
from hf_watermark.detection.conversation import Conversation
from hf_watermark.detection.helper_model import HelperModel
from hf_watermark.detection.key_set import KeyGroup
from hf_watermark.generation.greedy import warpers_of
from hf_watermark.settings import GREEDY_ARGUMENTS, Sampling, Width
from hf_watermark.stats.priors import CALIBRATION_SHAPE, count_calibration
from hf_watermark.tools.corpus.generating import (
    as_written,
    check_room,
    encode_prompts,
    new_tokens_of,
    pad_prompts,
    room_after,
)
from hf_watermark.watermark import Watermark

# The depth and the context of the example in transformers' documentation.
_SYNTHID_DEPTH = 9
_SYNTHID_NGRAM = 5
# A calibration counts a step only if the writer had less than this chance to end its text there.
_RARELY = 0.01

DEFAULT_CACHE = Path(HF_HOME) / "hf_watermark"


def our_key(seed: int) -> str:
    """Measurements make their keys from public seeds, and never use a user's key."""
    return f"public evaluation key {seed}"


def our_config(seed: int, scheme: Any, width: Width, **settings: Any) -> Watermark:
    return Watermark(our_key(seed), scheme, width, **settings)


def green_list_config(seed: int) -> WatermarkingConfig:
    """transformers' defaults: a quarter of the vocabulary, a bias of 2 and one token of context."""
    return WatermarkingConfig(hashing_key=random.Random(seed).randrange(2**24, 2**31))


def synthid_config(seed: int) -> SynthIDTextWatermarkingConfig:
    keys = random.Random(seed).sample(range(2**16), _SYNTHID_DEPTH)
    return SynthIDTextWatermarkingConfig(keys=keys, ngram_len=_SYNTHID_NGRAM)


PEERS: dict[str, Callable[[int], Any]] = {"green-list": green_list_config, "synthid": synthid_config}


@dataclass(frozen=True)
class Texts:
    """Completions. Every field is `(texts, tokens)`, and the `mask` is false from a text's end token on.

    `log_likelihood` is the token's at temperature 1. `top_probability` is the largest in the distribution that it
    was drawn from, after the sampling settings and before any watermark.
    """

    ids: Tensor
    log_likelihood: Tensor
    top_probability: Tensor
    mask: Tensor


@dataclass(frozen=True)
class TextSource:
    """A model, its prompts and its settings. Each batch has a seed of its own, from which its key is made.

    Attributes:
        pacing: the settings `near_ties`, `cold_below` and `grace_tokens` for our marks, if they are to have near-ties.
        is_greedy: whether to take the best token, in place of the `sampling`.
    """

    model_name: str
    prompts: Sequence[str | Conversation]
    sampling: Sampling
    length: int
    seed: int = 0
    batch_size: int = 50
    chat: bool = False
    device: str | None = None
    dtype: str = "auto"
    cache: Path = DEFAULT_CACHE
    pacing: Mapping[str, float] = field(default_factory=dict)
    is_greedy: bool = False

    def __post_init__(self) -> None:
        whole_number(len(self.prompts), "The number of texts", 1)
        whole_number(self.length, "max_new_tokens", 1)
        whole_number(self.batch_size, "batch_size", 1)

    @property
    def temperature(self) -> float | None:
        return 0.0 if self.is_greedy else self.sampling.temperature

    @cached_property
    def tokenizer(self) -> Any:
        return (pretrained.load_chat_tokenizer if self.chat else pretrained.load_tokenizer)(self.model_name)

    @cached_property
    def model(self) -> Any:
        return pretrained.load_model(self.model_name, self.device, self.dtype)

    @property
    def input_device(self) -> torch.device:
        """Where `generate()` builds its processors."""
        return torch.device(pretrained.default_device() if self.device in (None, "auto") else str(self.device))

    @cached_property
    def _model_identity(self) -> Any:
        folder = Path(self.model_name)
        if folder.is_dir():
            return sorted((file.name, file.stat().st_mtime_ns) for file in folder.iterdir())
        return getattr(pretrained.load_config(self.model_name), "_commit_hash", None)

    def our_marks(self, scheme: str, width: Width) -> tuple[str, Callable[[int], Watermark]]:
        """Return the `name` and the `config_for` with which `texts` gives text that carries our mark."""

        def config_for(seed: int) -> Watermark:
            return our_config(seed, scheme, width, **self.pacing)

        return "/".join(map(str, [scheme, width, config_for(0).variety, *self.pacing.values()])), config_for

    def batches(self) -> list[tuple[int, slice]]:
        """Return each batch's seed and its rows."""
        starts = range(0, len(self.prompts), self.batch_size)
        return [(self.seed * 100_003 + i, slice(start, start + self.batch_size)) for i, start in enumerate(starts)]

    def texts(
        self,
        name: str,
        config_for: Callable[[int], Any] = lambda seed: None,
        advance: Callable[[int], None] = lambda done: None,
        *,
        may_end: bool = False,
    ) -> Texts:
        """Return the texts marked with `config_for(a batch's seed)`, which `name` identifies in the cache.

        Unless they `may_end` sooner, all have the source's length.
        """
        settings = [self.model_name, self._model_identity, self.dtype, asdict(self.sampling), self.length]
        # Random generators, and so the peers' hashes, differ between kinds of device.
        settings += [self.input_device.type, self.chat, name, may_end, *(["greedy"] if self.is_greedy else [])]
        parts = []
        for seed, rows in self.batches():
            prompts = list(self.prompts[rows])
            written = as_written(self.tokenizer, prompts, chat=self.chat) if self.chat else prompts
            path = self.cache / f"{digest([*settings, seed, written])[:32]}.safetensors"
            if not path.exists():
                self.cache.mkdir(parents=True, exist_ok=True)
                columns = vars(self._generate(prompts, seed, config_for(seed), may_end=may_end))
                write_whole({path: save({field: column.cpu().clone() for field, column in columns.items()})})
            parts.append(load_file(path))
            advance(len(prompts))
        return Texts(*(torch.cat([part[field.name] for part in parts]) for field in fields(Texts)))

    def _generate(self, prompts: Sequence[str | Conversation], seed: int, config: Any, *, may_end: bool) -> Texts:
        rows = encode_prompts(self.tokenizer, prompts, chat=self.chat)
        for row in rows:
            check_room(self.model, len(row), 1 if may_end else self.length)
        inputs, recorder = (
            pad_prompts(self.model, self.tokenizer, rows),
            _Recorder(Sampling(top_k=1) if self.is_greedy else self.sampling),
        )
        torch.manual_seed(seed)
        sequences = self.model.generate(
            **inputs,
            **(GREEDY_ARGUMENTS if self.is_greedy else self.sampling.generate_arguments()),
            min_new_tokens=0 if may_end else self.length,
            max_new_tokens=min(self.length, room_after(self.model, max(map(len, rows)))),
            logits_processor=[recorder],
            pad_token_id=self.tokenizer.pad_token_id,
            watermarking_config=config,
        )
        ids, end = new_tokens_of(self.model, inputs, sequences), self.model.generation_config.eos_token_id
        recorder.note(ids[:, -1:])
        mask = torch.isin(ids, ids.new_tensor(-1 if end is None else end)).cumsum(-1) == 0
        columns = ids, *torch.stack(recorder.steps[: ids.shape[1]], dim=-1), mask
        return Texts(*(torch.nn.functional.pad(column, (0, self.length - ids.shape[1])) for column in columns))


class _Recorder(LogitsProcessor):
    """Keeps a few numbers for each step, where `output_scores` would keep the whole vocabulary."""

    def __init__(self, sampling: Sampling) -> None:
        self.steps: list[Tensor] = []
        self._warpers: Any = LogitsProcessorList(warpers_of(asdict(sampling)))
        self._pending: tuple[Tensor, Tensor] | None = None

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        self.note(input_ids[:, -1:])
        self._pending = scores.log_softmax(-1), self._warpers(input_ids, scores).softmax(-1).amax(-1)
        return scores

    def note(self, tokens: Tensor) -> None:
        """Record the last step, now that its tokens `(batch, 1)` are known."""
        if self._pending is not None:
            log_likelihoods, top = self._pending
            self.steps.append(torch.stack([log_likelihoods.gather(1, tokens)[:, 0], top]))


def calibrate(
    group: KeyGroup, source: TextSource, ids: Tensor, advance: Callable[[int], None] = lambda done: None
) -> KeyGroup:
    """Return a model-assisted detector calibrated on unmarked texts `ids` `(texts, tokens)` from `source`.

    Only the two models' probabilities are counted. The key plays no part, so the result reveals nothing of it.
    """
    settings, helper = group.settings, group.settings.helper
    if helper is None:
        raise ValueError("Only a detector with a model can be calibrated.")
    writer = HelperModel(source.model, settings.tokenizer, source.sampling, group.mark.scheme.name)
    end = source.model.generation_config.eos_token_id
    ends = torch.tensor(-1 if end is None else end, dtype=torch.int64)
    counts = torch.zeros(CALIBRATION_SHAPE, dtype=torch.int64)
    for _, rows in source.batches():
        batch, prompts = ids[rows], as_written(source.tokenizer, source.prompts[rows], chat=source.chat)
        positions = settings.find_positions(batch, None)
        truth = writer.predict(batch, positions.in_text, prompts)
        # The texts were not allowed to end. Where the writer wanted to, they were not drawn from its predictions.
        chance_of_ending = (truth.log_probabilities[..., 1:-1].exp() * torch.isin(truth.alternatives, ends)).sum(-1)
        is_free = chance_of_ending[..., None] < _RARELY
        with_prompt = truth if helper.model is writer.model else helper.predict(batch, positions.in_text, prompts)
        without = helper.predict(batch, positions.in_text, [None] * len(batch))
        for given, predictions in ((False, without), (True, with_prompt)):
            tokens, estimated, classes = helper.terms(batch, predictions, positions, torch.full((len(batch),), given))
            counted = (classes >= 0) & is_free & positions.summed[..., None]
            counts += count_calibration(classes[counted], writer.true_certainties(tokens, estimated, truth)[counted])
        advance(len(batch))
    return group.with_settings(calibration=counts)
