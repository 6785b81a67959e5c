"""The logits processor, and its place among transformers' other processors."""
