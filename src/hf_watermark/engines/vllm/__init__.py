"""The watermark as a logits processor of vLLM: `--logits-processors hf_watermark.engines.vllm:WatermarkProcessor`."""

from hf_watermark._util.validation import check_version

# First, since another version would fail in the imports, and not say why.
check_version("vllm")

from hf_watermark.engines.vllm.processor import WatermarkProcessor  # noqa: E402

__all__ = ["WatermarkProcessor"]
