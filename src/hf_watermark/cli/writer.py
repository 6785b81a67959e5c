"""Completes batches of prompts with a marked model."""

from typing import Any

import torch

from hf_watermark.cli.corpus.records import Record
from hf_watermark.digests import tokenizer_digest
from hf_watermark.generation.prompts import as_written, check_room, encode_prompts, new_tokens_of
from hf_watermark.pretrained import load_model, load_tokenizer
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
        self._arguments: dict[str, Any] = arguments | {"watermarking_config": watermark}
        self._chat, self._seed = chat, seed
        as_written(self._tokenizer, [""], chat=chat)  # A missing chat template is no single record's fault.

    def check_tokenizer(self, of_detector: Any) -> None:
        if tokenizer_digest(of_detector) != tokenizer_digest(self._tokenizer):
            raise ValueError("The model's tokenizer is not the detector's, which would miss the mark. Save a new one.")

    def check(self, prompt: str) -> None:
        check_room(self._model, self._encode([prompt]), self._arguments["max_new_tokens"])

    def complete(self, records: list[Record], number: int) -> list[dict[str, Any]]:
        """Return each record's prompt and completion, or its error. `number` is the batch's place in the run."""
        results: list[dict[str, Any]] = []
        for record in records:
            try:
                self.check(record.text)
                results.append({"prompt": record.text})
            except ValueError as error:
                results.append({"error": str(error)})
        usable = [result for result in results if "prompt" in result]
        if usable:
            if self._seed is not None:
                torch.manual_seed(self._seed * 1_000_003 + number)
            inputs = self._encode([result["prompt"] for result in usable])
            sequences = self._model.generate(**inputs, **self._arguments, pad_token_id=self._tokenizer.pad_token_id)
            # Tidying the spaces would change the tokens that carry the mark.
            texts = self._tokenizer.batch_decode(
                new_tokens_of(self._model, inputs, sequences),
                skip_special_tokens=True,
                clean_up_tokenization_spaces=False,
            )
            for result, text in zip(usable, texts, strict=True):
                result["text"] = text
        return results

    def _encode(self, prompts: list[str]) -> Any:
        return encode_prompts(self._model, self._tokenizer, prompts, chat=self._chat)
