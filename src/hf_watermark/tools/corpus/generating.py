"""Completes batches of prompts with a marked model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch

from hf_watermark.detection.conversation import Conversation, has_built_in_chats
from hf_watermark.detection.pretrained import load_chat_tokenizer, load_model, load_tokenizer
from hf_watermark.detection.text.splitters import OTHER_TOKENIZER, splitter_of, tokenizer_digest
from hf_watermark.generation.mark import Mark, derived_mark
from hf_watermark.generation.processor import WatermarkProcessor
from hf_watermark.keys import checked_name
from hf_watermark.tools.corpus.runner import Job, RecordResult
from hf_watermark.tools.readers.records import Record
from hf_watermark.watermark import watermark_of


def as_written(tokenizer: Any, prompts: Sequence[str | Conversation], *, chat: bool) -> list[str]:
    """Return the prompts as the model gets them. With `chat`, a text is a user's message in the chat template."""
    if chat and has_built_in_chats(tokenizer):
        return [tokenizer.decode(ids) for ids in encode_prompts(tokenizer, prompts, chat=True)]
    return [
        prompt if isinstance(prompt, str) and not chat else Conversation.asking(prompt).as_prompt(tokenizer)
        for prompt in prompts
    ]


def encode_prompts(tokenizer: Any, prompts: Sequence[str | Conversation], *, chat: bool = False) -> list[list[int]]:
    if chat:
        return [Conversation.asking(prompt).as_ids(tokenizer) for prompt in prompts]
    return list(tokenizer(as_written(tokenizer, prompts, chat=False), verbose=False)["input_ids"])


def pad_prompts(model: Any, tokenizer: Any, rows: Sequence[list[int]]) -> Any:
    """Return the arguments of `generate()` for a padded batch of prompts."""
    if tokenizer.pad_token is None:
        tokenizer.pad_token = tokenizer.eos_token
    side = "right" if model.config.is_encoder_decoder else "left"
    inputs = tokenizer.pad(
        {"input_ids": list(rows)}, padding_side=side, return_attention_mask=True, return_tensors="pt", verbose=False
    )
    # An offloaded model's own device is "meta"; its hooks move the inputs.
    return inputs if model.device.type == "meta" else inputs.to(model.device)


def room_after(model: Any, length: int) -> float:
    """Return how many tokens the model can write after a prompt of `length` tokens; infinity if it has no limit."""
    limit = _positions(model)
    return limit - 1 if model.config.is_encoder_decoder and length <= limit else limit - length


def check_room(model: Any, length: int, new_tokens: int) -> None:
    """Refuse a prompt of `length` tokens that is empty, or that leaves the model too few positions."""
    if length == 0:
        raise ValueError("The prompt is empty. Give the model some text to start from.")
    if new_tokens > room_after(model, length):
        raise ValueError(
            f"A prompt of {length} tokens and {new_tokens} new ones do not fit the model's {_positions(model)} "
            "positions. Shorten the prompt or ask for fewer tokens."
        )


def new_tokens_of(model: Any, inputs: Any, sequences: torch.Tensor) -> torch.Tensor:
    """Cut the prompt, or the decoder's start token, from the output of `generate()`."""
    return sequences[:, 1 if model.config.is_encoder_decoder else inputs["input_ids"].shape[1] :]


def _positions(model: Any) -> float:
    return getattr(model.config.get_text_config(), "max_position_embeddings", None) or math.inf


_NO_ANSWER = (
    "The model answered nothing. It is a chat model, and it needs its chat template to know that an answer is wanted. "
    "Pass --chat."
)


@dataclass(frozen=True)
class Marking:
    """The `mark` for all prompts, with its `name` if it is derived. With a `parent` key, each record names its own."""

    mark: Mark
    name: str | None = None
    parent: bytes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.parent is not None:
            derived_mark(self.parent, [], self.mark.options)  # Refuses another format before the model is loaded.

    def arguments(self, records: list[Record]) -> dict[str, Any]:
        """Return the arguments of `generate()` that mark these records."""
        if self.parent is None:
            return {"watermarking_config": watermark_of(self.mark)}
        names = [str(record.key_name) for record in records]
        keys = derived_mark(self.parent, names, self.mark.options).keys
        return {"logits_processor": [WatermarkProcessor([watermark_of(self.mark.with_keys([key])) for key in keys])]}


class Writer:
    def __init__(
        self,
        name: str,
        device: str | None,
        dtype: str,
        marking: Marking,
        arguments: dict[str, Any],
        *,
        chat: bool,
        system: str | None,
        seed: int | None,
    ) -> None:
        self._model = load_model(name, device, dtype)
        self._tokenizer = load_chat_tokenizer(name) if chat else load_tokenizer(name)
        splitter_of(self._tokenizer)  # One that mangles text is refused, since nothing that it wrote would be found.
        self._marking, self._arguments = marking, arguments
        self._settings = {"command": "generate", "model": name, "dtype": dtype, "chat": chat, "seed": seed}
        self._settings |= {} if system is None else {"system": system}
        self._chat, self._system, self._seed = chat, system, seed
        self._encoded(self._request(Record("", 1, "", "Hello")))  # An unfit chat template is no single record's fault.

    def check_tokenizer(self, of_detector: Any) -> None:
        if tokenizer_digest(of_detector) != tokenizer_digest(self._tokenizer):
            raise ValueError(OTHER_TOKENIZER)

    def job(self, batch_size: int, *, strict: bool) -> Job:
        """With `strict`, a prompt that cannot be used stops the run, instead of getting a result with its error."""
        mark, is_named = self._marking.mark, bool(self._marking.name or self._marking.parent)
        work = partial(self._complete, strict=strict)
        columns = ["prompt", "text", "error", *["name"] * is_named, *["messages"] * self._chat]
        settings = self._settings | self._arguments | mark.options.to_dict() | {"variety": mark.options.variety}
        return Job(work, columns, settings, mark.key, batch_size)

    def _complete(self, records: list[Record], number: int, *, strict: bool) -> list[RecordResult]:
        rows, errors = [], {}
        for index, record in enumerate(records):
            try:
                if record.key_name is not None:
                    checked_name(record.key_name)
                row = self._encoded(self._request(record))
                check_room(self._model, len(row), self._arguments["max_new_tokens"])
                rows.append(row)
            except ValueError as error:
                if strict:
                    raise
                errors[index] = str(error)
        sound = [record for index, record in enumerate(records) if index not in errors]
        texts = iter(self._generate(rows, sound, number) if rows else ())
        results = [
            {"error": errors[index]} if index in errors else self._fields(record, next(texts))
            for index, record in enumerate(records)
        ]
        if strict and "error" in results[0]:
            raise ValueError(results[0]["error"])
        return list(map(RecordResult, results))

    def _request(self, record: Record) -> str | Conversation:
        return Conversation.asking(record.request).with_system(self._system) if self._chat else record.text

    def _encoded(self, request: str | Conversation) -> list[int]:
        (row,) = encode_prompts(self._tokenizer, [request], chat=self._chat)
        bare = replace(request, tools=None) if isinstance(request, Conversation) and request.tools else None
        if bare and [row] == encode_prompts(self._tokenizer, [bare], chat=True):
            raise ValueError("The model's chat template takes no tools, so it would not see them. Leave them out.")
        return row

    def _fields(self, record: Record, text: str) -> dict[str, Any]:
        request, name = self._request(record), record.key_name or self._marking.name
        is_chat_model = self._tokenizer.chat_template or has_built_in_chats(self._tokenizer)
        if is_chat_model and not self._chat and not text.strip():
            return {"error": _NO_ANSWER}
        fields = {"prompt": record.text, "text": text} | ({} if name is None else {"name": name})
        return fields if isinstance(request, str) else fields | {"messages": list(request.messages)}

    def _generate(self, rows: list[list[int]], records: list[Record], number: int) -> list[str]:
        if self._seed is not None:
            torch.manual_seed(self._seed * 1_000_003 + number)
        inputs = pad_prompts(self._model, self._tokenizer, rows)
        sequences = self._model.generate(
            **inputs, **self._arguments, **self._marking.arguments(records), pad_token_id=self._tokenizer.pad_token_id
        )
        new = new_tokens_of(self._model, inputs, sequences)
        # Tidying the spaces would change the tokens that carry the mark.
        return list(self._tokenizer.batch_decode(new, skip_special_tokens=True, clean_up_tokenization_spaces=False))
