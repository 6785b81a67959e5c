"""Distortion-free text watermarks for Hugging Face transformers."""

import lazy_loader

from hf_watermark import migrations

__version__ = "0.3.0"

# The names in `__init__.pyi` are loaded on first use, so that `hf-watermark --help` need not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

migrations.name_moved_modules()
