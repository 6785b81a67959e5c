"""The public `Keyring`."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any, cast, overload

from hf_watermark.detection import pipeline
from hf_watermark.detection.arguments import Prompt, Texts, texts_and_prompts
from hf_watermark.detection.grouping import ring_of
from hf_watermark.detection.key_set import group_of
from hf_watermark.detection.results import Analysis, NamedDetection, NamedSpan
from hf_watermark.detector import Detector
from hf_watermark.keys import generate_key
from hf_watermark.saved.pickling import PickledAsSettings
from hf_watermark.watermark import Watermark


class Keyring(PickledAsSettings):
    """Says whether any of many keys marked a text, and which.

    With K keys, the p-value is K times the least of theirs. The chance of naming a key that did not mark the text is at
    most `alpha`, also when another key of the ring did. A text is tokenised, repaired and read by a helper model once.

    Args:
        detectors: by name, of any scheme, format, width and tokenizer. Their own `alpha` plays no part.
    """

    def __init__(self, detectors: Mapping[str, Detector], alpha: float = 0.001) -> None:
        if not isinstance(detectors, Mapping):
            raise TypeError(f"Expected a dict from names to detectors, got {type(detectors).__name__}.")
        self.__wrapped__ = ring_of([group_of(one).named(name) for name, one in detectors.items()], alpha)

    @classmethod
    def derived(cls, key: str, names: Iterable[str], tokenizer: Any, **settings: Any) -> "Keyring":
        """Return the ring of `derive_key(key, name)` for each name. `settings` are `Watermark`'s and `Detector`'s."""
        of_mark = {name: settings.pop(name) for name in inspect.signature(Watermark).parameters if name in settings}
        if of_mark.get("format", "native") != "native":
            raise ValueError("Derived keys are those of the native format. Leave out format.")
        # Only this detector's settings are used. The derived keys take the place of its own.
        detector = Detector(Watermark(generate_key(), **of_mark), tokenizer, **settings)
        keyring = cls.__new__(cls)
        keyring.__wrapped__ = ring_of([group_of(detector).derived(key, names)], detector.alpha)
        return keyring

    @property
    def alpha(self) -> float:
        return self.__wrapped__.alpha

    def __len__(self) -> int:
        return self.__wrapped__.size

    def __repr__(self) -> str:
        return f"Keyring(<{len(self):,} keys>, alpha={self.alpha})"

    @overload
    def detect(self, text: str, prompt: str | None = None) -> NamedDetection: ...  # type: ignore[overload-overlap]

    @overload
    def detect(self, text: Iterable[str], prompt: Prompt = None) -> list[NamedDetection]: ...

    def detect(self, text: Texts, prompt: Prompt = None) -> NamedDetection | list[NamedDetection]:
        """Test one text, or each of many. A result has `Detection`'s fields, and the key's `name` if it is flagged."""
        found = pipeline.verdicts(self.__wrapped__, *texts_and_prompts(text, prompt), pipeline.WHOLE)
        results = cast("list[NamedDetection]", [verdict.whole for verdict in found])
        return results[0] if isinstance(text, str) else results

    @overload
    def analyze(self, text: str, prompt: str | None = None) -> Analysis: ...  # type: ignore[overload-overlap]

    @overload
    def analyze(self, text: Iterable[str], prompt: Prompt = None) -> list[Analysis]: ...

    def analyze(self, text: Texts, prompt: Prompt = None) -> Analysis | list[Analysis]:
        """Give one verdict on a text and its passages, as `Detector.analyze` does, with the `name` of its key."""
        found = pipeline.analyses(self.__wrapped__, *texts_and_prompts(text, prompt))
        return found[0] if isinstance(text, str) else found

    def locate(self, document: str) -> list[NamedSpan]:
        """Return the marked passages of a document, in order, each with the `name` of its key."""
        (found,) = pipeline.verdicts(self.__wrapped__, *texts_and_prompts([document], None), pipeline.SEPARATE)
        return cast("list[NamedSpan]", found.spans)
