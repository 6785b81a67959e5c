"""A saved tokenizer without transformers, whose import takes longer than torch's."""

import json
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer


class BareTokenizer:
    """Has what detection without a helper model asks of a tokenizer. Nobody else holds its backend."""

    is_private = True

    def __init__(self, folder: Path) -> None:
        config = json.loads((folder / "tokenizer_config.json").read_bytes())
        self.backend_tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        self.split_special_tokens = bool(config.get("split_special_tokens"))
        self.added_tokens_decoder = self.backend_tokenizer.get_added_tokens_decoder()
        named = [value for name, value in config.items() if name.endswith(("_token", "_special_tokens"))]
        ids = map(self.backend_tokenizer.token_to_id, _strings(named))
        self.all_special_ids = [id_ for id_ in ids if id_ is not None]

    def get_vocab(self) -> dict[str, int]:
        return dict(self.backend_tokenizer.get_vocab())


def _strings(value: Any) -> list[str]:
    if isinstance(value, dict):
        return _strings(value.get("content", list(value.values())))
    if isinstance(value, list):
        return [string for part in value for string in _strings(part)]
    return [value] if isinstance(value, str) else []
