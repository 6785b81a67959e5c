"""What the formats of transformers' own watermarks share. We only read them: marking is transformers' job."""

import json
import warnings
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from hf_watermark.formats.base import Key
from hf_watermark.keys import Secret
from hf_watermark.settings import WatermarkOptions

# torch starts its threads in blocks. A T4 runs the fewest of the GPUs that commonly serve models.
_BLOCK, _FEWEST_THREADS = 256, 40 * 1024


class TransformersKey(Key):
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
        return dict(json.loads(self.reveal()))

    def generator(self, seed: int) -> torch.Generator:
        """Each kind of device draws other numbers from the same seed."""
        try:
            return torch.Generator(self.options["marked_on"]).manual_seed(seed)
        except (RuntimeError, AssertionError):
            raise ValueError(
                f"The text was marked on {self.options['marked_on']}, and this machine has no such device, so it "
                f"cannot repeat the mark's random numbers. {self.way_around}"
            ) from None

    def record_gpu(self, num_drawn: int) -> None:
        """Record this GPU's threads. Raise if the one that generated drew other numbers; warn if it may have.

        Each of torch's threads has its own stream of numbers, and a draw starts no more threads than the GPU can run
        (`calc_execution_policy` in ATen/native/cuda/DistributionTemplates.h). So two GPUs agree on `num_drawn` numbers
        only if both run at least that many threads, or both run equally many.
        """
        if self.options["marked_on"] != "cuda":
            return
        gpu, recorded = torch.cuda.get_device_properties(torch.cuda.current_device()), self.options.get("gpu_threads")
        threads = gpu.multi_processor_count * (gpu.max_threads_per_multi_processor // _BLOCK * _BLOCK)
        if recorded is None:
            self.options = {**self.options, "gpu_threads": threads}
        if recorded not in (None, threads) and num_drawn > min(threads, recorded):
            raise ValueError(
                f"This mark's random numbers depend on the model of GPU. This detector was made on one that runs "
                f"{recorded:,} threads at once, and this one ({gpu.name}) runs {threads:,}, so no text would be found. "
                "Detect on the model of GPU that generated."
            )
        if recorded is None and num_drawn > min(threads, _FEWEST_THREADS):
            needed = f"runs at least {num_drawn:,} threads at once" if threads >= num_drawn else "is of the same model"
            warnings.warn(
                f"This mark's random numbers depend on the model of GPU. This GPU ({gpu.name}) repeats them only if "
                f"the one that generated {needed}. Otherwise marked text is reported as not found, so check a text "
                "that you know to be marked.",
                stacklevel=6,
            )

    def seeds(self, contexts: Tensor) -> Tensor:
        return contexts[..., None, :]
