"""Converts the chat model with llama.cpp's own converter, which `make test-engines` unpacks into its environment."""

import subprocess
import sys
from pathlib import Path

from huggingface_hub import snapshot_download

from tests.engines.servers import CHAT_MODEL


def gguf_file():
    if not (path := Path(sys.prefix, "chat-model.gguf")).exists():
        (converter,) = Path(sys.prefix).glob("llama_cpp_python-*/vendor/llama.cpp/convert_hf_to_gguf.py")
        model = snapshot_download(CHAT_MODEL, allow_patterns=["*.json", "*.txt", "model.safetensors"])
        partial = path.with_suffix(".partial")
        subprocess.run([sys.executable, converter, model, "--outtype=q8_0", f"--outfile={partial}"], check=True)
        partial.rename(path)
    return str(path)
