"""What the formats of transformers' own watermarks share. We only read them: marking is transformers' job."""

import json
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from hf_watermark.formats.base import Format
from hf_watermark.keys import Secret
from hf_watermark.options import WatermarkOptions


class TransformersFormat(Format):
    """Its `secret` is the JSON of the config's secret fields. A uniform is the pivot, and needs the whole context."""

    config_class: ClassVar[str]
    # The fields of the config with their defaults. Of the `secret_fields`, the first tells this config from others.
    defaults: ClassVar[dict[str, Any]]
    secret_fields: ClassVar[tuple[str, ...]]
    # What to do on a machine without the kind of device that generated.
    way_around: ClassVar[str] = "Detect on a machine that has one."

    def __init__(self, secret: Secret, options: WatermarkOptions) -> None:
        super().__init__(secret, options)
        self.options: Mapping[str, Any] = {"context_width": options.context_width, **options.format_options}

    @classmethod
    @abstractmethod
    def checked_options(cls, config: dict[str, Any], vocab_size: int | None) -> dict[str, Any]:
        """Return the settings that verdicts depend on, among them the `context_width` as a detector counts it."""

    @abstractmethod
    def config(self) -> dict[str, Any]:
        """Return the arguments of the `config_class`, with the key."""

    def secret_values(self) -> dict[str, Any]:
        return dict(json.loads(self.secret.reveal()))

    def generator(self, seed: int) -> torch.Generator:
        """Each kind of device draws other numbers from the same seed."""
        try:
            return torch.Generator(self.options["marked_on"]).manual_seed(seed)
        except (RuntimeError, AssertionError):
            raise ValueError(
                f"The text was marked on {self.options['marked_on']}, and this machine has no such device, so it "
                f"cannot repeat the mark's random numbers. {self.way_around}"
            ) from None

    def seeds(self, contexts: Tensor) -> Tensor:
        return contexts[..., None, :]
