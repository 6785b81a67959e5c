"""The sets of options that several commands share, and the objects that they describe."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from hf_watermark.cli import terminal
from hf_watermark.corpus.key_files import read_key
from hf_watermark.corpus.records import read_wording
from hf_watermark.keys import KEY_VARIABLE, SECOND_KEY_VARIABLE, key_from_environment

if TYPE_CHECKING:
    from hf_watermark.detection.examiner import Examiner
    from hf_watermark.detection.sampling import Sampling
    from hf_watermark.detector import Detector
    from hf_watermark.watermark import Watermark

Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing output.")]
Chat = Annotated[bool, Option("--chat", help="Put each prompt in the tokenizer's chat template.")]
Device = Annotated[str | None, Option(help="cpu, cuda, cuda:1, mps, or auto to shard a model. Default: a GPU if any.")]
Dtype = Annotated[str, Option(help="The model's precision: auto, float32, bfloat16 or float16.")]
Encoding = Annotated[str | None, Option(help="The encoding of the input, e.g. cp1251. Default: found from it.")]
PromptField = Annotated[str | None, Option(help="The field or column that holds the prompt. Default: prompt.")]


def _of_watermark(help: str) -> Any:
    return Option(help=help, rich_help_panel="Watermark")


def _of_detector(help: str) -> Any:
    return Option(help=help, rich_help_panel="Detector")


def _given(options: object, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


@dataclass(frozen=True)
class WatermarkOptions:
    key_file: Annotated[Path | None, _of_watermark(f"A file that holds the key. Default: {KEY_VARIABLE}.")] = None
    detector: Annotated[str | None, _of_watermark("Take the settings from this saved detector: folder or repo.")] = None
    revision: Annotated[str | None, _of_watermark("The saved detector's branch, tag or commit.")] = None
    scheme: Annotated[str | None, _of_watermark("gumbel (default) or inverse.")] = None
    context_width: Annotated[int | None, _of_watermark("Tokens that seed each step. Default: 4.")] = None
    warmup_tokens: Annotated[int | None, _of_watermark("Unmarked first tokens. Default: the context width.")] = None
    variety: Annotated[float | None, _of_watermark("The share of fresh noise, which keeps samples varied.")] = None
    format: Annotated[str | None, _of_watermark("native (default), vllm or sglang.")] = None
    key_b_file: Annotated[Path | None, _of_watermark(f"SGLang's second key. Default: {SECOND_KEY_VARIABLE}.")] = None
    key_b_probability: Annotated[float | None, _of_watermark("The chance of an engine's second key.")] = None

    @property
    def sources(self) -> list[Path | str | None]:
        """What these options make a command read."""
        return [self.key_file, self.key_b_file, self.detector]

    def keys(self) -> tuple[str, str | None]:
        return self._keys

    @cached_property
    def _keys(self) -> tuple[str, str | None]:
        """Read once: a key file may be a pipe, as from a secret manager."""
        key = read_key(self.key_file, "--key-file") if self.key_file else key_from_environment()
        if key is None:
            raise ValueError(f"No key. Set {KEY_VARIABLE} or pass --key-file; `hf-watermark keygen` makes a key.")
        return key, read_key(self.key_b_file, "--key-b-file") if self.key_b_file else None

    def watermark(self) -> "Watermark":
        """Build it from the options alone, without `--detector`."""
        key, key_b = self.keys()
        terminal.warn_unused("--detector", revision=self.revision)

        from hf_watermark.formats import second_key
        from hf_watermark.watermark import Watermark

        return Watermark(key, key_b=second_key(self.format, key_b), variety=self.variety, **self._settings())

    def saved_detector(self, **overrides: Any) -> "Detector":
        key, key_b = self.keys()

        from hf_watermark.detector import Detector

        overrides |= _given(self, "variety")
        detector = Detector.from_pretrained(str(self.detector), key, key_b=key_b, revision=self.revision, **overrides)
        for name, value in self._settings().items():
            if value != (saved := getattr(detector.watermark, name)):
                raise ValueError(f"The saved detector has {name} {saved}, not {value}. Leave that option out.")
        return detector

    def _settings(self) -> dict[str, Any]:
        return _given(self, "scheme", "context_width", "warmup_tokens", "format", "key_b_probability")


@dataclass(frozen=True)
class DetectorOptions:
    tokenizer: Annotated[str | None, _of_detector("The writing model's tokenizer: a Hub name or a folder.")] = None
    rule: Annotated[str | None, _of_detector("optimal (default), aaronson, log, indicator or negative.")] = None
    delta: Annotated[float | None, _of_detector("Δ for the optimal rule. Default: averaged over Δ.")] = None
    alpha: Annotated[float | None, _of_detector("The false-positive rate to accept. Default: 0.001.")] = None
    model: Annotated[str | None, _of_detector("A model of the same vocabulary, to weigh tokens with.")] = None
    temperature: Annotated[float | None, _of_detector("The writer's temperature, if known; for --model.")] = None
    top_k: Annotated[int | None, _of_detector("The writer's top-k, if known; for --model.")] = None
    top_p: Annotated[float | None, _of_detector("The writer's top-p, if known; for --model.")] = None
    device: Device = None
    dtype: Dtype = "auto"
    repair: Annotated[
        bool | None, _of_detector("Undo hidden characters, wrapped lines and the like. Default: on, or as saved.")
    ] = None
    ignore: Annotated[
        list[Path] | None, _of_detector("A file of known wording to leave unscored, such as a form. Repeatable.")
    ] = None

    @property
    def sources(self) -> list[Path | str | None]:
        wording = [file for path in self.ignore or () for file in (path, *path.rglob("*"))]
        return [self.tokenizer, self.model, *wording]

    def examiner(self, mark: WatermarkOptions, own_device: str | None = None) -> "Examiner":
        """Build the detector. `own_device` is this process's, under a launcher."""
        mark.keys()  # The commonest mistake should not wait for torch to load.
        if mark.detector is not None and self.tokenizer is not None:
            raise ValueError("A saved detector has its own tokenizer. Give --detector or --tokenizer, not both.")
        if not (mark.detector or self.tokenizer or self.model):
            raise ValueError("Give --tokenizer with the writing model's name, or --detector with a saved detector.")
        wording = [text for path in self.ignore or () for text in read_wording(path)]

        from hf_watermark import pretrained
        from hf_watermark.detection.examiner import examiner_of
        from hf_watermark.detector import Detector

        device = self.device or own_device or pretrained.default_device()
        watermark = None if mark.detector else mark.watermark()
        options = _given(self, "rule", "delta", "alpha", "temperature", "top_k", "top_p", "repair")
        options["device"] = None if device == "auto" else device
        if self.model is not None:
            options["model"] = pretrained.load_model(self.model, device, self.dtype)
        if watermark is None:
            detector = mark.saved_detector(**options)
        else:
            detector = Detector(watermark, pretrained.load_tokenizer(self.tokenizer or str(self.model)), **options)
        examiner = examiner_of(detector)
        if self.model is None:
            terminal.warn_unused("--model", dtype=self.dtype != "auto")
        if examiner.rule != "optimal":
            terminal.warn_unused("--rule optimal", delta=self.delta)
        return replace(examiner, ignore=(*examiner.ignore, *wording)) if wording else examiner


@dataclass(frozen=True)
class SamplingOptions:
    temperature: Annotated[float, Option(help="Lower values leave less room for the mark.")] = 1.0
    top_k: Annotated[int, Option(help="Sample among this many tokens; 0 for all.")] = 50
    top_p: Annotated[float, Option(help="Sample within this much probability.")] = 1.0

    def sampling(self) -> "Sampling":
        from hf_watermark.detection.sampling import Sampling

        return Sampling(self.temperature, self.top_k, None if self.top_p == 1 else self.top_p)
