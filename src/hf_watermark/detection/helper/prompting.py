"""What the helper model reads before a text, or before each turn of a log."""

import logging
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from hf_watermark.chat.conversation import Conversation, Log, Prompt

logger = logging.getLogger(__name__)

_BLANK_REQUEST = Conversation.asking("")


class Prompter:
    """Where `opens_turn` is set, a text with no prompt is read as a chat model's answer to a blank request."""

    def __init__(self, tokenizer: Any, *, opens_turn: bool) -> None:
        self._tokenizer = tokenizer
        self._opening = self._written(_BLANK_REQUEST) if opens_turn and tokenizer.chat_template else None

    def turns(self, ids: Tensor, in_text: Tensor, prompt: Prompt) -> Iterator[tuple[Tensor, str | None]]:
        """Split the ids of one row `(length,)` that are `in_text` into turns, each with its prompt as it is read."""
        if not isinstance(prompt, Log):
            yield ids[in_text], self._written(prompt) or self._opening
            return
        for start, end, before in zip(
            [0, *prompt.starts[1:]], [*prompt.starts[1:], None], prompt.prompts(), strict=True
        ):
            yield ids[start:end][in_text[start:end]], self._written(before) or self._opening

    def _written(self, prompt: str | Conversation | None) -> str | None:
        """No prompt can make a p-value invalid, so one that does not fit the template costs only some power."""
        if not isinstance(prompt, Conversation):
            return prompt
        if not self._tokenizer.chat_template:
            logger.warning("Warning: the tokenizer has no chat template, so the helper reads only the user's turns.")
            return prompt.said_by_user()
        try:
            return prompt.as_prompt(self._tokenizer) if prompt.messages else None
        except ValueError as error:
            logger.warning("Warning: the helper reads only the user's turns. %s", error)
            return prompt.said_by_user()
