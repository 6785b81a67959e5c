"""Check Parquet files with Spark: `spark-submit examples/spark_detection.py DETECTOR INPUT OUTPUT`

DETECTOR is a Hub repository, or a folder on every node, from `hf-watermark save`. Start every executor with
HF_WATERMARK_KEY or HF_WATERMARK_KEY_FILE set. Do not put the key in `spark.executorEnv`, which Spark logs and shows.
"""

import sys

from pyspark.sql import SparkSession
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from hf_watermark import Detector, Watermark, generate_key

saved, source, target = sys.argv[1:]


def check(batches):
    """Each task loads its own detector, with the key of its own environment. So Spark never sees the key."""
    return map(Detector.from_pretrained(saved).detect_table, batches)


# The columns do not depend on the key, so the driver needs none.
added = from_arrow_schema(Detector(Watermark(generate_key()), None).result_schema())
frame = SparkSession.builder.getOrCreate().read.parquet(source)
frame.mapInArrow(check, StructType([*frame.schema, *added])).write.parquet(target)
