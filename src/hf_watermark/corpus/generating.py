"""The job that completes batches of prompts with a marked model."""

from functools import partial
from typing import Any

import torch

from hf_watermark.corpus.engine import Answer, Job
from hf_watermark.corpus.records import Record
from hf_watermark.detection.text.splitters import tokenizer_digest
from hf_watermark.generation.prompts import as_written, check_room, encode_prompts, new_tokens_of, pad_prompts
from hf_watermark.pretrained import load_model, load_tokenizer
from hf_watermark.samplers.mark import mark_of
from hf_watermark.watermark import Watermark


class Writer:
    def __init__(
        self,
        name: str,
        device: str | None,
        dtype: str,
        watermark: Watermark,
        arguments: dict[str, Any],
        *,
        chat: bool,
        seed: int | None,
    ) -> None:
        self._model = load_model(name, device, dtype)
        self._tokenizer = load_tokenizer(name)
        self._watermark, self._arguments = watermark, arguments
        self._settings = {"command": "generate", "model": name, "dtype": dtype, "chat": chat, "seed": seed}
        self._chat, self._seed = chat, seed
        as_written(self._tokenizer, [""], chat=chat)  # A missing chat template is no single record's fault.

    def check_tokenizer(self, of_detector: Any) -> None:
        if tokenizer_digest(of_detector) != tokenizer_digest(self._tokenizer):
            raise ValueError("The model's tokenizer is not the detector's, which would miss the mark. Save a new one.")

    def job(self, batch_size: int, *, strict: bool) -> Job:
        """With `strict`, a prompt that cannot be used stops the run, instead of getting a result with its error."""
        mark = mark_of(self._watermark)
        work = partial(self._complete, strict=strict)
        settings = self._settings | self._arguments | mark.settings | {"variety": mark.stated_variety}
        return Job(work, ["prompt", "text", "error"], settings, mark.secret, batch_size)

    def _complete(self, records: list[Record], number: int, *, strict: bool) -> list[Answer]:
        rows = encode_prompts(self._tokenizer, [record.text for record in records], chat=self._chat)
        errors = {}
        for index, row in enumerate(rows):
            try:
                check_room(self._model, len(row), self._arguments["max_new_tokens"])
            except ValueError as error:
                if strict:
                    raise
                errors[index] = str(error)
        usable = [row for index, row in enumerate(rows) if index not in errors]
        texts = iter(self._generate(usable, number) if usable else ())
        return [
            Answer({"error": errors[index]} if index in errors else {"prompt": record.text, "text": next(texts)})
            for index, record in enumerate(records)
        ]

    def _generate(self, rows: list[list[int]], number: int) -> list[str]:
        if self._seed is not None:
            torch.manual_seed(self._seed * 1_000_003 + number)
        inputs = pad_prompts(self._model, self._tokenizer, rows)
        sequences = self._model.generate(
            **inputs, **self._arguments, watermarking_config=self._watermark, pad_token_id=self._tokenizer.pad_token_id
        )
        new = new_tokens_of(self._model, inputs, sequences)
        # Tidying the spaces would change the tokens that carry the mark.
        return list(self._tokenizer.batch_decode(new, skip_special_tokens=True, clean_up_tokenization_spaces=False))
