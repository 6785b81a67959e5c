"""Runs in each process of a vLLM server that has our key, even one that would load no other code of ours.

vLLM imports this file at every start, so it imports nothing heavy.
"""

import logging
import os
import pkgutil
import sys
from functools import wraps
from pathlib import Path
from typing import Any

from hf_watermark._util.hangups import on_hangup
from hf_watermark.keys import KEY_FILE_VARIABLE, KEY_VARIABLE

_PROCESSOR = "hf_watermark.engines.vllm:WatermarkProcessor"


def protect_vllm() -> None:
    """The plugin. vLLM does not start if it raises."""
    if _is_server_with_key():
        ignore_hangups_aloud()
        _require_processor()


def ignore_hangups_aloud() -> None:
    if _is_server_with_key():
        message = "SIGHUP is ignored: vLLM cannot reload the watermark's key. To change it, restart the server."
        on_hangup(lambda *_: logging.getLogger("vllm.hf_watermark").warning(message))


def _is_server_with_key() -> bool:
    is_server = sys.argv[1:2] == ["serve"] or Path(sys.argv[0]).name == "api_server.py"
    return is_server and bool(os.environ.get(KEY_VARIABLE) or os.environ.get(KEY_FILE_VARIABLE))


def _require_processor() -> None:
    """The flag may be abbreviated or stand in a file, so it is looked for once vLLM has parsed its arguments."""
    arguments_class = pkgutil.resolve_name("vllm.engine.arg_utils:EngineArgs")
    create_config = arguments_class.create_engine_config

    @wraps(create_config)
    def checked(arguments: Any, *args: Any, **options: Any) -> Any:
        if not any(map(_is_ours, arguments.logits_processors or ())):
            raise ValueError(
                f"This server has the watermark's key, but would serve UNMARKED text. Add --logits-processors "
                f"{_PROCESSOR}. To serve unmarked text, unset {KEY_VARIABLE} and {KEY_FILE_VARIABLE}."
            )
        return create_config(arguments, *args, **options)

    arguments_class.create_engine_config = checked


def _is_ours(processor: str | type) -> bool:
    named = pkgutil.resolve_name(processor) if isinstance(processor, str) else processor
    return issubclass(named, pkgutil.resolve_name(_PROCESSOR))
