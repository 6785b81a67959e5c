"""Keeps SIGHUP from ending vLLM. vLLM imports this file at every start, so it imports nothing heavy."""

import logging
import os
import sys

from hf_watermark._util.hangups import on_hangup
from hf_watermark.keys import KEY_FILE_VARIABLE, KEY_VARIABLE


def protect_vllm() -> None:
    """A plugin, which vLLM calls in each of its processes. Some of those would load no other code of ours."""
    if sys.argv[1:2] == ["serve"] and (os.environ.get(KEY_VARIABLE) or os.environ.get(KEY_FILE_VARIABLE)):
        message = "SIGHUP is ignored: vLLM cannot reload the watermark's key. To change it, restart the server."
        on_hangup(lambda *_: logging.getLogger("vllm.hf_watermark").warning(message))
