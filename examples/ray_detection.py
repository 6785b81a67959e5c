"""Check Parquet files with Ray Data: `python examples/ray_detection.py DETECTOR INPUT OUTPUT`

DETECTOR is a Hub repository, or a folder on every node, from `hf-watermark save`. Start Ray on every node with
HF_WATERMARK_KEY or HF_WATERMARK_KEY_FILE set. Do not put the key in `runtime_env`, which Ray stores and shows.
"""

import sys

import ray

from hf_watermark import Detector

ACTORS = 2


class Checker:
    """Each actor loads its own detector, with the key of its own environment. So Ray never sees the key."""

    def __init__(self, saved):
        self.detector = Detector.from_pretrained(saved)

    def __call__(self, batch):
        return self.detector.detect_table(batch)


saved, source, target = sys.argv[1:]
checked = ray.data.read_parquet(source).map_batches(
    Checker,
    fn_constructor_args=[saved],
    compute=ray.data.ActorPoolStrategy(size=ACTORS),
    batch_format="pyarrow",
    batch_size=1000,
)
checked.write_parquet(target)
