"""Time and peak memory of `hf-watermark detect` as a corpus grows. Linux only."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import GPT2, argument_parser, row, size
from speed import KEY, random_texts

from hf_watermark.saved.pretrained import load_tokenizer

argument_parser(__doc__).parse_args()
texts = random_texts(load_tokenizer(GPT2), 1000, 200)
for count in size((1, 10_000, 100_000), (50,)):
    with tempfile.TemporaryDirectory() as folder:
        corpus = Path(folder, "corpus.jsonl")
        with corpus.open("w") as file:
            file.writelines(json.dumps({"id": i, "text": f"{i}{texts[i % 1000]}"}) + "\n" for i in range(count))
        command = ["-m", "hf_watermark", "detect", "--tokenizer", GPT2, corpus, "--output", Path(folder, "out.jsonl")]
        start = time.perf_counter()
        environment = os.environ | {"HF_WATERMARK_KEY": KEY}
        process = subprocess.Popen([sys.executable, *command], env=environment, stderr=subprocess.DEVNULL)
        # `ru_maxrss` would report this parent's size, which the child has until it starts Python anew.
        peak = 0
        while process.poll() is None:
            time.sleep(0.1)
            found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            peak = int(found[1]) if found else peak
        if process.returncode:
            raise SystemExit(f"detect ended with status {process.returncode}.")
        row(f"{count:,}", f"{time.perf_counter() - start:.1f} s", f"{peak // 1024} MiB")
