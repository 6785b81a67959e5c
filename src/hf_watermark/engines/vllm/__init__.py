"""The watermark in vLLM. `WatermarkProcessor` is for its `--logits-processors`, and the other for `--middleware`."""

from hf_watermark.engines.vllm.hooks import check_frontend

# First, since a changed version would fail in the imports, and not say why.
check_frontend()

from hf_watermark.engines.vllm.middleware import WatermarkMiddleware  # noqa: E402
from hf_watermark.engines.vllm.processor import VllmProcessor  # noqa: E402

# The name in operators' command lines.
WatermarkProcessor = VllmProcessor

__all__ = ["WatermarkMiddleware", "WatermarkProcessor"]
