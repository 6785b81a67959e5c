"""The public `Keyring`."""

import inspect
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hf_watermark._util.validation import flag
from hf_watermark.detection.key_set import KeyGroup, group_of, ring_of
from hf_watermark.detector import Detector, TextChecker
from hf_watermark.keys import GivenKey, checked_bytes, refuse_key_as_name
from hf_watermark.watermark import Watermark


class Keyring(TextChecker):
    """Says whether any of many keys marked a text, and which.

    With K keys, the p-value is K times the least of theirs. The chance of naming a key that did not mark the text is at
    most `alpha`, also when another key of the ring did. A text is tokenised, repaired and read by a helper model once.

    Args:
        detectors: by name, of any scheme, format, width and tokenizer. Their own `alpha` plays no part.
        alpha: the false-positive rate to accept, for all the keys together.

    Raises:
        TypeError: if `detectors` is no mapping from strings to detectors.
        ValueError: if it is empty, or two detectors have the same key and settings.

    Examples:
        >>> keyring = Keyring({"old": Detector(Watermark(generate_key()), tokenizer), "current": detector})
        >>> keyring.detect(marked_text).name
        'current'
    """

    def __init__(self, detectors: Mapping[str, Detector], alpha: float = 0.001) -> None:
        if not isinstance(detectors, Mapping):
            raise TypeError(f"Expected a dict from names to detectors, got {type(detectors).__name__}.")
        self.__wrapped__ = ring_of([group_of(detector).named(name) for name, detector in detectors.items()], alpha)

    @classmethod
    def derived(
        cls,
        key: str | bytes | os.PathLike[str],
        names: Iterable[str],
        tokenizer: Any,
        *,
        slips: bool = False,
        **settings: Any,
    ) -> "Keyring":
        """Build the ring of `derive_key(key, name)` for each name.

        Args:
            key: the secret that they are derived from, as for `Watermark`.
            names: up to a million, such as those of customers.
            tokenizer: the writing model's, or its name or folder.
            slips: also test each name with a space or line break around it, and in the other Unicode form.
            **settings: the other arguments of `Watermark` and of `Detector`.

        Returns:
            The keyring, whose results give those names.

        Raises:
            ValueError: for no names, a name that is empty or repeated, another format than the native one, or a bad
                setting.
            TypeError: if `names` is one string or a table.
        """
        parent = checked_bytes(GivenKey(key))
        of_mark = {name: settings.pop(name) for name in inspect.signature(Watermark).parameters if name in settings}
        if of_mark.get("format", "native") != "native":
            raise ValueError("Keys can be derived only for the native format. Leave out format.")
        shared = group_of(Detector(Watermark(parent, **of_mark), tokenizer, **settings)).settings
        keyring = cls.__new__(cls)
        keyring.__wrapped__ = ring_of(
            [KeyGroup.derived(shared, parent, names, slips=flag(slips, "slips"))], shared.alpha
        )
        return keyring

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Keyring":
        """Read a keyring file in TOML, as `--keyring` does.

        Args:
            path: the file. The paths in it count from its folder.

        Returns:
            The keyring that it describes.

        Raises:
            ValueError: if it is no keyring, or an entry's key or detector cannot be loaded.
            OSError: if it cannot be read.
        """
        from hf_watermark.tools.keyring_file import KeyringFile  # Late, since it brings all the readers of files.

        refuse_key_as_name(path, "a keyring file")
        keyring = cls.__new__(cls)
        keyring.__wrapped__ = KeyringFile.read(Path(path), {}).key_set(bare=False)
        return keyring

    def __len__(self) -> int:
        return self.__wrapped__.size

    def __repr__(self) -> str:
        return f"Keyring(<{len(self):,} keys>, alpha={self.alpha})"
