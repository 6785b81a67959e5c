"""Check a dataset on two processes: `python examples/datasets_detection.py DETECTOR INPUT.parquet OUTPUT.parquet`

DETECTOR is a folder or a Hub repository from `hf-watermark save`. The key comes from HF_WATERMARK_KEY, or from the
file that HF_WATERMARK_KEY_FILE names.
"""

import sys

from datasets import load_dataset

from hf_watermark import Detector

if __name__ == "__main__":
    saved, source, target = sys.argv[1:]
    detector = Detector.from_pretrained(saved)
    dataset = load_dataset("parquet", data_files=source, split="train")
    # The detector reaches the processes through a pipe. The cache holds only the results.
    checked = dataset.map(detector.detect_table, batched=True, num_proc=2)
    checked.to_parquet(target)
    print(f"{checked['is_watermarked'][:].count(True)} of {len(checked)} flagged")
