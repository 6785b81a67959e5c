"""The detector, or ring of them, that the options of `detect`, `locate` and `serve` describe."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from hf_watermark.cli.options import DetectorOptions, WatermarkOptions, config_of, stated
from hf_watermark.config.keyring_file import KeyringFile

if TYPE_CHECKING:
    from hf_watermark.detection.key_set import KeySet

KeyringPath = Annotated[
    Path | None, Option(help="A TOML file that names many keys and their settings.", rich_help_panel="Watermark")
]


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
        from hf_watermark.detection.grouping import ring_of
        from hf_watermark.detection.key_set import KeySet

        groups = config.groups(keys, key_b, bare=True)
        if len(groups) == 1:
            return KeySet.alone(groups[0])
        names = [path.name if hides_paths else str(path) for path in mark.key_file or ()]
        if hides_paths:
            names = [f"{name} ({number})" if names.count(name) > 1 else name for number, name in enumerate(names, 1)]
        named = [group.named(name) for name, group in zip(names, groups, strict=True)]
        return ring_of(named, groups[0].settings.alpha)

    return PlannedKeys([*mark.key_files, *config.sources], build, [*keys, key_b])
