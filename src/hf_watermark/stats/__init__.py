"""The paper's theory: the pivots' distributions, score functions, efficiency rates and planning."""

import lazy_loader

# The schemes are built on this package's rules, and `theory` looks the schemes up. So it is loaded on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
