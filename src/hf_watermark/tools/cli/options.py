"""The sets of options that several commands share, and the objects that they describe."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import MISSING, Field, dataclass, fields, is_dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, get_args

from typer import Option

from hf_watermark.detection.config import DEVICE_HELP, DTYPE_HELP, DetectorConfig, DetectorParts, SavedDetector
from hf_watermark.keys import KEY_VARIABLE, SECOND_KEY_VARIABLE, GivenKey, default_key, read_key
from hf_watermark.settings import GREEDY_ARGUMENTS, DetectorOptions, Options, Sampling, WatermarkOptions
from hf_watermark.tools.keyring_file import Entry, KeyringFile, read_wording

if TYPE_CHECKING:
    from hf_watermark.detection.key_set import KeyGroup, KeySet

_KEY_FILE_HELP = f"The file that holds the key. Repeat it to detect several keys. Default: {KEY_VARIABLE}."
_SECOND_KEY_HELP = f"SGLang's second key. Default: {SECOND_KEY_VARIABLE}."

Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing output.")]
Chat = Annotated[bool, Option("--chat", help="Put each prompt, or its whole conversation, in the chat template.")]
Device = Annotated[str | None, Option(help=DEVICE_HELP)]
Dtype = Annotated[str, Option(help=DTYPE_HELP)]
Encoding = Annotated[str | None, Option(help="The input's encoding, such as cp1251. By default it is recognised.")]
PromptField = Annotated[str | None, Option(help="The field or column that holds the prompt. Default: prompt.")]

ExactKey = Annotated[
    bool,
    Option(
        "--exact-key",
        help="Accept a key that is short or seems miscopied, for text that was marked with it.",
        rich_help_panel="Watermark",
    ),
]
KeyringPath = Annotated[
    Path | None, Option(help="A TOML file that names many keys and their settings.", rich_help_panel="Watermark")
]


class _Declared(NamedTuple):
    """Annotates a dict that gets the settings of these `classes` which were given, each as a flag in this `panel`."""

    panel: str
    classes: tuple[type[Options], ...]
    left_out: tuple[str, ...] = ()

    def annotations(self) -> dict[str, Any]:
        annotations = {}
        for declared in (declared for options in self.classes for declared in options.declared()):
            if declared.name in self.left_out:
                continue
            text_type, help = declared.metadata["text_type"], declared.metadata["help"]
            metavar = "FILE" if text_type == list[Path] else None
            option = partial(Option, help=help, metavar=metavar, rich_help_panel=self.panel)
            if text_type == int | str:  # Typer takes no union of types.
                text_type, option = str, partial(width_option, help=help, rich_help_panel=self.panel)
            annotations[declared.name] = Annotated[text_type | None, option()]
        return annotations


def width_option(**settings: Any) -> Any:
    """Return an option whose value is a number, or else the word that was given."""

    def parse(text: str) -> int | str:
        try:
            return int(text)
        except ValueError:
            return text

    return Option(parser=parse, metavar="NUMBER|adaptive", **settings)


def config_of(*flag_sets: "WatermarkFlags | DetectorFlags") -> DetectorConfig:
    config = DetectorConfig.of({name: value for flags in flag_sets for name, value in flags.stated.items()})
    if config.detector is None:
        refuse_unused("--detector", revision=config.revision)
    if config.model is None:
        refuse_unused("--model", dtype=config.dtype != "auto")
    return config


@dataclass(frozen=True)
class WatermarkFlags:
    key_file: Annotated[list[Path] | None, Option(help=_KEY_FILE_HELP, rich_help_panel="Watermark")]
    stated: Annotated[dict[str, Any], _Declared("Watermark", (SavedDetector, WatermarkOptions))]
    key_b_file: Annotated[Path | None, Option(help=_SECOND_KEY_HELP, rich_help_panel="Watermark")]
    exact_key: ExactKey = False

    @property
    def key_files(self) -> list[Path | None]:
        return [*(self.key_file or ()), self.key_b_file]

    @cached_property
    def keys(self) -> list[GivenKey]:
        """Read once: a key file may be a pipe, as from a secret manager."""
        values = [read_key(path, "--key-file") for path in self.key_file or ()] or [default_key()]
        second = read_key(self.key_b_file, "--key-b-file") if self.key_b_file else None
        return [GivenKey(value, second, is_exact=self.exact_key) for value in values]

    def only_key(self) -> GivenKey:
        if len(self.keys) > 1:
            raise ValueError("This command works with one key, and --key-file is given more than once.")
        return self.keys[0]


@dataclass(frozen=True)
class DetectorFlags:
    stated: Annotated[dict[str, Any], _Declared("Detector", (DetectorParts, DetectorOptions))]

    def __post_init__(self) -> None:
        if self.stated.get("rule", "optimal") != "optimal":
            refuse_unused("--rule optimal", delta=self.stated.get("delta"))

    def savable(self, mark: WatermarkFlags) -> tuple["KeyGroup", list[Path | str | None]]:
        """Return the detector of one key, and what was read for it."""
        key, config = mark.only_key(), config_of(mark, self)
        return config.groups([key], read_wording(config.ignore), bare=False)[0], [*mark.key_files, *config.sources]


@dataclass(frozen=True)
class AuditedDetectorFlags(DetectorFlags):
    """In an audit, --model and --temperature are the endpoint's. A helper model comes with a saved detector."""

    stated: Annotated[
        dict[str, Any],
        _Declared("Detector", (DetectorParts, DetectorOptions), ("model", "dtype", "temperature", "top_k", "top_p")),
    ]


@dataclass(frozen=True)
class SamplingOptions:
    temperature: Annotated[
        float, Option(help="Lower values leave less room for the mark. 0 is greedy, and is paced.")
    ] = 1.0
    top_k: Annotated[int, Option(help="Sample among this many of the likeliest tokens. 0 means all.")] = 50
    top_p: Annotated[float, Option(help="Sample among the likeliest tokens that add up to this probability.")] = 1.0

    def sampling(self) -> Sampling:
        if self.temperature == 0:
            return Sampling()
        return Sampling(self.temperature, self.top_k, None if self.top_p == 1 else self.top_p)

    def generate_arguments(self) -> dict[str, Any]:
        return dict(GREEDY_ARGUMENTS) if self.temperature == 0 else self.sampling().generate_arguments()


@dataclass(frozen=True)
class PlannedKeys:
    """Keys that have been read. `build` imports torch, which the commonest mistakes then need not wait for."""

    sources: list[Path | str | None]
    build: Callable[[], "KeySet"]
    entries: list[Entry]


def plan_keys(
    mark: WatermarkFlags,
    settings: DetectorFlags,
    keyring: Path | None,
    own_device: str | None = None,
    *,
    hides_paths: bool = False,
) -> PlannedKeys:
    """`own_device` is this process's, under a launcher. With `hides_paths`, a key is named by its file's name alone."""
    if own_device is not None:
        settings = DetectorFlags({"device": own_device} | settings.stated)
    if keyring is not None:
        if any(mark.key_files):
            raise ValueError("A keyring says where its keys are. Give --keyring or --key-file, not both.")
        exactness = {"exact_key": True} if mark.exact_key else {}
        file = KeyringFile.read(keyring, mark.stated | settings.stated | exactness)
        return PlannedKeys(file.sources, file.key_set, file.entries)
    keys, config = mark.keys, config_of(mark, settings)

    def build() -> "KeySet":
        from hf_watermark.detection.key_set import KeySet, ring_of

        groups = config.groups(keys, read_wording(config.ignore), bare=True)
        if len(groups) == 1:
            return KeySet.alone(groups[0])
        names = [path.name if hides_paths else str(path) for path in mark.key_file or ()]
        if hides_paths:
            names = [f"{name} ({number})" if names.count(name) > 1 else name for number, name in enumerate(names, 1)]
        named = [group.named(name) for name, group in zip(names, groups, strict=True)]
        return ring_of(named, groups[0].settings.alpha)

    return PlannedKeys([*mark.key_files, *config.sources], build, [Entry("", config, key) for key in keys])


def with_option_sets(command: Callable[..., None]) -> Callable[..., None]:
    """Show each dataclass parameter of `command` as one option for each field: Typer reads only a flat signature."""
    option_sets: dict[str, Any] = {}
    parameters = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            option_sets[name] = parameter.annotation
            parameters += [flag for member in fields(parameter.annotation) for flag in _flags_of(member)]
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        for name, option_set in option_sets.items():
            values[name] = option_set(**{member.name: _pop(member, values) for member in fields(option_set)})
        command(**values)

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat


def _flags_of(member: "Field[Any]") -> list[inspect.Parameter]:
    flag = functools.partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    if not isinstance(declared := get_args(member.type)[-1], _Declared):
        return [
            flag(member.name, default=None if member.default is MISSING else member.default, annotation=member.type)
        ]
    return [flag(name, default=None, annotation=annotation) for name, annotation in declared.annotations().items()]


def _pop(member: "Field[Any]", values: dict[str, Any]) -> Any:
    if not isinstance(declared := get_args(member.type)[-1], _Declared):
        return values.pop(member.name)
    return {name: value for name in declared.annotations() if (value := values.pop(name)) is not None}


def refuse_unused(needs: str, **options: object) -> None:
    """Raise if one of these options was given, since they do nothing without what `needs` names."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"--{name.replace('_', '-')} has no effect without {needs}. Add that, or leave it out.")
