"""What `calibrate`, `evaluate` and `simulate` share: the texts to generate, and plotting if it is installed."""

import importlib.util
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from hf_watermark.chat.conversation import Conversation
from hf_watermark.cli import terminal
from hf_watermark.cli.options import Chat, Encoding, PromptField
from hf_watermark.config.files import read_prompts
from hf_watermark.evaluation.chat_requests import CHAT_REQUESTS
from hf_watermark.evaluation.default_prompts import DEFAULT_PROMPTS

if TYPE_CHECKING:
    from hf_watermark.detection.sampling import Sampling
    from hf_watermark.evaluation.texts import TextSource


@dataclass(frozen=True)
class SourceOptions:
    prompts: Annotated[
        str | None, Option(help="Prompts: one a line, or any table or document. Default: built-in ones.")
    ] = None
    field: PromptField = None
    encoding: Encoding = None
    chat: Chat = False
    seed: Annotated[int, Option(min=0, help="Seeds the sampling and the throwaway keys.")] = 0
    batch_size: Annotated[int, Option(min=1, help="Texts generated at once.")] = 50
    cache_dir: Annotated[Path | None, Option(help="Where generations are kept. Default: in HF_HOME.")] = None

    def source(
        self, model: str, sampling: "Sampling", texts: int, length: int, device: str | None, dtype: str
    ) -> "TextSource":
        """Prompts are used again if there are fewer than `texts`."""
        if self.prompts is None:
            terminal.warn_unused("--prompts", field=self.field, encoding=self.encoding)
            given: Sequence[str | Conversation] = CHAT_REQUESTS if self.chat else DEFAULT_PROMPTS
        else:
            given = read_prompts(self.prompts, self.field, self.encoding, texts, chat=self.chat)
        prompts = list(itertools.islice(itertools.cycle(given), texts))

        from hf_watermark.evaluation.texts import DEFAULT_CACHE, TextSource

        cache = self.cache_dir or DEFAULT_CACHE
        return TextSource(model, prompts, sampling, length, self.seed, self.batch_size, self.chat, device, dtype, cache)


def can_plot() -> bool:
    """Say whether matplotlib is there, and tell the user how to get it if not."""
    if importlib.util.find_spec("matplotlib"):
        return True
    terminal.tell('Plots are left out: they need matplotlib. Run `pip install ".[plot]"` in the project\'s folder.')
    return False
