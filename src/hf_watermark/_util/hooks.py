"""Checks of the hooks by which we reach into an engine. They are not public, so any release may change them."""

import inspect
import pkgutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata

from packaging.version import Version

from hf_watermark._util.validation import warn_caller

# The versions that our tests have run. A version's later parts may be anything.
TRIED = {"vllm": ("0.33", "0.35"), "llama-cpp-python": ("0.3.36", "0.3.38"), "transformers": ("5.27",)}


class UnusableEngineError(ValueError):
    """The installed version of an engine has failed a check at the start."""


def check_hooks(engine: str, hooks: Mapping[str, str]) -> None:
    """Refuse an engine that lacks one of the `hooks`, or where one takes other arguments.

    Args:
        engine: the name of its package.
        hooks: for each `module:name`, the parameters that we pass, written as in a definition: "self, ids, *, seed".
            An empty string checks only that the name exists.
    """
    for name, parameters in hooks.items():
        with refusing_on_error(engine, f"its {name} has changed"):
            hook = pkgutil.resolve_name(name)
            if parameters:
                by_position, _, by_name = (part.replace(",", " ").split() for part in parameters.partition("*"))
                signature = inspect.signature(hook)
                signature.bind(*by_position, **dict.fromkeys(by_name))
                declared = list(signature.parameters)
                has_names = declared[: len(by_position)] == by_position and set(by_name) <= set(declared)
                # A tracing library's wrapper takes any arguments, and shows no names.
                if not has_names and not any(one.kind is one.VAR_POSITIONAL for one in signature.parameters.values()):
                    raise TypeError(f"it does not take ({parameters})")


@contextmanager
def refusing_on_error(engine: str, cause: str) -> Iterator[None]:
    """Turn any error into the advice to install another version."""
    try:
        yield
    except UnusableEngineError:
        raise
    except Exception as error:
        raise UnusableEngineError(
            f"The watermark cannot be served by {engine} {metadata.version(engine)}, which might leave text unmarked: "
            f"{cause} ({type(error).__name__}: {str(error).rstrip('.')}). {_tried_versions(engine)} Install one of "
            "those, or upgrade hf-watermark."
        ) from error


def is_tried(engine: str) -> bool:
    installed = Version(metadata.version(engine)).release
    return any(installed[: len(tried)] == tried for tried in (Version(text).release for text in TRIED[engine]))


def warn_if_untried(engine: str) -> None:
    """Call this once the engine has passed its checks."""
    if not is_tried(engine):
        warn_caller(
            f"{engine} {metadata.version(engine)} has passed the watermark's checks at the start, but is untried. "
            f"{_tried_versions(engine)} Run `hf-watermark detect` on some of its answers."
        )


def _tried_versions(engine: str) -> str:
    return f"The versions that have been tested are: {', '.join(TRIED[engine])}."
