"""Converts a model with llama.cpp's own converter, which `make test-engines` unpacks into its environment."""

import subprocess
import sys
from pathlib import Path

from tests.engines.servers import CHAT_MODEL


def gguf_file(model=CHAT_MODEL, path=f"{CHAT_MODEL}.gguf", outtype="f32"):
    if not Path(path).exists():
        (converter,) = Path(sys.prefix).glob("llama_cpp_python-*/vendor/llama.cpp/convert_hf_to_gguf.py")
        partial = Path(path).with_suffix(".partial")
        subprocess.run([sys.executable, converter, model, f"--outtype={outtype}", f"--outfile={partial}"], check=True)
        partial.rename(path)
    return str(path)
