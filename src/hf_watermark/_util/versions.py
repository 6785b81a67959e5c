"""The engines' versions that we have run. The hooks are not public, so another might leave text unmarked."""

from importlib.metadata import version

from packaging.specifiers import SpecifierSet

_SUPPORTED = {"vllm": "==0.33.*", "llama-cpp-python": "~=0.3.36", "transformers": "==5.27.*"}


def check_version(engine: str) -> None:
    if not SpecifierSet(_SUPPORTED[engine], prereleases=True).contains(installed := version(engine)):
        raise ValueError(
            f"The watermark cannot be served by {engine} {installed}, which might leave text unmarked. "
            f"Install '{engine}{_SUPPORTED[engine]}', or upgrade hf-watermark."
        )
