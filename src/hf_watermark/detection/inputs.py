"""The texts and prompts that a caller may give. The service takes them too, and must not import transformers for it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from hf_watermark._util.validation import is_missing, items_of, python_scalar, refuse_table
from hf_watermark.detection.conversation import Conversation, Prompt, is_message

Texts = str | Iterable[str]
OnePrompt = str | Sequence[Mapping[str, Any]] | None
Prompts = OnePrompt | Iterable[OnePrompt]


def texts_and_prompts(text: Texts, prompt: Prompts) -> tuple[list[str], list[Prompt]]:
    """Return one text, or many, as a list, with a prompt for each."""
    if isinstance(text, bytes | Tensor) or not isinstance(text, Iterable):
        refuse_table(text, "texts")
        raise TypeError(f"Expected a string or a list of them, got {type(text).__name__}. For ids, use detect_ids.")
    texts = [text] if isinstance(text, str) else items_of(text, "texts")
    for row, item in enumerate(texts):
        if not isinstance(item, str):
            raise TypeError(f"{_row_name(text, row)} of the texts {_what_is_wrong(item)}")
    if prompt is None or isinstance(prompt, str | Mapping) or not isinstance(prompt, Iterable):
        return texts, [_prompt(prompt)] * len(texts)
    if (prompts := items_of(prompt, "prompts")) and isinstance(prompts[0], Mapping):
        return texts, [_prompt(prompts)] * len(texts)
    if len(prompts) != len(texts):
        raise ValueError(f"Got {len(prompts)} prompts for {len(texts)} texts. Give one for all texts, or one for each.")
    for row, given in enumerate(prompts):
        if given is not None and is_missing(given):
            raise TypeError(f"{_row_name(prompt, row)} of the prompts is missing ({given}). Give None for no prompt.")
    return texts, list(map(_prompt, prompts))


def _row_name(column: Any, row: int) -> str:
    """A pandas column may have an index that is not the rows' numbers."""
    label = column.index[row] if hasattr(column, "iloc") else row
    return f"Row {row} (counting from 0{'' if str(label) == str(row) else f'; index {python_scalar(label)!r}'})"


def _what_is_wrong(item: object) -> str:
    if is_missing(item):
        advice = "Leave such rows out, as with column.dropna(), or give the whole table to detect_table."
        return f"is missing ({item}), and so cannot be checked. {advice}"
    advice = "Convert its column with .to_pylist()." if hasattr(item, "as_py") else "For token ids, use detect_ids."
    return f"should be a string, but is of the type {type(item).__name__}. {advice}"


def _prompt(given: object) -> Prompt:
    if given is None or isinstance(given, str):
        return given
    messages = [given] if isinstance(given, Mapping) else given
    if not (isinstance(messages, list | tuple) and all(map(is_message, messages))):
        raise TypeError(
            'A prompt is a string, or a list of messages such as {"role": "user", "content": "..."}. '
            f"Got another {type(given).__name__}."
        )
    return Conversation.of(messages).unanswered() if messages else None
