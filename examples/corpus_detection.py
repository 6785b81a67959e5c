"""Check a JSON Lines file in batches: `python examples/corpus_detection.py TOKENIZER FILE`"""

import itertools
import json
import sys
from pathlib import Path

from hf_watermark import Detector, Watermark

name, path = sys.argv[1:]
detector = Detector(Watermark.from_env(), name)

flagged = total = 0
with Path(path).open(encoding="utf-8") as lines:
    while texts := [json.loads(line)["text"] for line in itertools.islice(lines, 1000)]:
        flagged += sum(result.is_watermarked for result in detector.detect(texts))
        total += len(texts)
print(f"{flagged} of {total} flagged; chance alone would flag {detector.alpha * total:.3g}")
