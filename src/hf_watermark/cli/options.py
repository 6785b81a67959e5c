"""The sets of options that several commands share, and the objects that they describe."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from hf_watermark.cli import terminal
from hf_watermark.config.detector_config import DetectorConfig
from hf_watermark.config.files import read_key
from hf_watermark.config.keyring_file import KeyringFile
from hf_watermark.keys import KEY_VARIABLE, SECOND_KEY_VARIABLE, key_from_environment

if TYPE_CHECKING:
    from hf_watermark.detection.key_set import KeyGroup, KeySet
    from hf_watermark.detection.sampling import Sampling

Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing output.")]
Chat = Annotated[bool, Option("--chat", help="Put each prompt, or its whole conversation, in the chat template.")]
Device = Annotated[str | None, Option(help="cpu, cuda, cuda:1, mps, or auto to shard a model. Default: a GPU if any.")]
Dtype = Annotated[str, Option(help="The model's precision: auto, float32, bfloat16 or float16.")]
Encoding = Annotated[str | None, Option(help="The encoding of the input, e.g. cp1251. Default: found from it.")]
PromptField = Annotated[str | None, Option(help="The field or column that holds the prompt. Default: prompt.")]

KeyringPath = Annotated[
    Path | None, Option(help="A TOML file that names many keys and their settings.", rich_help_panel="Watermark")
]


def _of_watermark(help: str) -> Any:
    return Option(help=help, rich_help_panel="Watermark")


def _of_detector(help: str) -> Any:
    return Option(help=help, rich_help_panel="Detector")


def stated(*option_sets: Any) -> dict[str, Any]:
    """Return the settings of a `DetectorConfig` that these options change."""
    given = {name: value for options in option_sets for name, value in vars(options).items()}
    defaults = {one.name: one.default for one in fields(DetectorConfig)}
    return {name: given[name] for name, default in defaults.items() if given.get(name, default) != default}


def config_of(*option_sets: Any) -> DetectorConfig:
    config = DetectorConfig(**stated(*option_sets))
    if config.detector is None:
        terminal.warn_unused("--detector", revision=config.revision)
    if config.model is None:
        terminal.warn_unused("--model", dtype=config.dtype != "auto")
    if config.rule not in (None, "optimal"):
        terminal.warn_unused("--rule optimal", delta=config.delta)
    return config


@dataclass(frozen=True)
class WatermarkOptions:
    key_file: Annotated[
        list[Path] | None,
        _of_watermark(f"A file that holds the key; to detect, repeat it for several. Default: {KEY_VARIABLE}."),
    ] = None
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
    def key_files(self) -> list[Path | None]:
        return [*(self.key_file or ()), self.key_b_file]

    @cached_property
    def keys(self) -> list[str]:
        """Read once: a key file may be a pipe, as from a secret manager."""
        if self.key_file:
            return [read_key(path, "--key-file") for path in self.key_file]
        if (key := key_from_environment()) is None:
            raise ValueError(f"No key. Set {KEY_VARIABLE} or pass --key-file; `hf-watermark keygen` makes a key.")
        return [key]

    @cached_property
    def key_b(self) -> str | None:
        return read_key(self.key_b_file, "--key-b-file") if self.key_b_file else None

    def only_key(self) -> str:
        if len(self.keys) > 1:
            raise ValueError("This command works with one key, and --key-file is given more than once.")
        return self.keys[0]


@dataclass(frozen=True)
class DetectorOptions:
    tokenizer: Annotated[str | None, _of_detector("The writing model's tokenizer: a Hub name or a folder.")] = None
    rule: Annotated[
        str | None, _of_detector("optimal (default), contextual (finds more), aaronson, log, indicator or negative.")
    ] = None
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
    vocab_size: Annotated[int | None, _of_detector("For transformers' green list: the model's vocabulary size.")] = None
    marked_on: Annotated[
        str | None, _of_detector("For transformers' own watermarks: the kind of device that generated, such as cuda.")
    ] = None

    def savable(self, mark: WatermarkOptions) -> tuple["KeyGroup", list[Path | str | None]]:
        """Return the detector of one key, and what was read for it."""
        key, config = mark.only_key(), config_of(mark, self)
        return config.groups([key], mark.key_b, bare=False)[0], [*mark.key_files, *config.sources]


@dataclass(frozen=True)
class SamplingOptions:
    temperature: Annotated[float, Option(help="Lower values leave less room for the mark.")] = 1.0
    top_k: Annotated[int, Option(help="Sample among this many tokens; 0 for all.")] = 50
    top_p: Annotated[float, Option(help="Sample within this much probability.")] = 1.0

    def sampling(self) -> "Sampling":
        from hf_watermark.detection.sampling import Sampling

        return Sampling(self.temperature, self.top_k, None if self.top_p == 1 else self.top_p)


@dataclass(frozen=True)
class PlannedKeys:
    """Keys that have been read. `build` imports torch, which the commonest mistakes then need not wait for."""

    sources: list[Path | str | None]
    build: Callable[[], "KeySet"]
    secrets: list[str | None] = field(repr=False)


def plan_keys(
    mark: WatermarkOptions,
    settings: DetectorOptions,
    keyring: Path | None,
    own_device: str | None = None,
    *,
    hides_paths: bool = False,
) -> PlannedKeys:
    """`own_device` is this process's, under a launcher. With `hides_paths`, a key is named by its file's name alone."""
    settings = replace(settings, device=settings.device or own_device)
    if keyring is not None:
        if any(mark.key_files):
            raise ValueError("A keyring says where its keys are. Give --keyring or --key-file, not both.")
        file = KeyringFile.read(keyring, stated(mark, settings))
        return PlannedKeys(file.sources, file.key_set, [key for one in file.entries for key in (one.key, one.key_b)])
    keys, key_b, config = mark.keys, mark.key_b, config_of(mark, settings)

    def build() -> "KeySet":
        from hf_watermark.detection.key_set import KeySet, ring_of

        groups = config.groups(keys, key_b, bare=True)
        if len(groups) == 1:
            return KeySet.alone(groups[0])
        names = [path.name if hides_paths else str(path) for path in mark.key_file or ()]
        if hides_paths:
            names = [f"{name} ({number})" if names.count(name) > 1 else name for number, name in enumerate(names, 1)]
        named = [group.named(name) for name, group in zip(names, groups, strict=True)]
        return ring_of(named, groups[0].settings.alpha)

    return PlannedKeys([*mark.key_files, *config.sources], build, [*keys, key_b])


def with_option_sets(command: Callable[..., None]) -> Callable[..., None]:
    """Show each dataclass parameter of `command` as one option for each field: Typer reads only those."""
    sets: dict[str, Any] = {}
    parameters = []
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            sets[name] = parameter.annotation
            parameters += [
                inspect.Parameter(field.name, parameter.KEYWORD_ONLY, default=field.default, annotation=field.type)
                for field in dataclasses.fields(parameter.annotation)
            ]
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        for name, kind in sets.items():
            values[name] = kind(**{field.name: values.pop(field.name) for field in dataclasses.fields(kind)})
        command(**values)

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat
