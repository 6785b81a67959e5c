"""The detector, or ring of them, that the options of `detect`, `locate` and `serve` describe."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from hf_watermark.cli.options import DetectorOptions, WatermarkOptions, config_of, stated
from hf_watermark.config.keyring_file import KeyringFile

if TYPE_CHECKING:
    from hf_watermark.detection.ring import Judge

KeyringPath = Annotated[
    Path | None, Option(help="A TOML file that names many keys and their settings.", rich_help_panel="Watermark")
]


@dataclass(frozen=True)
class PlannedJudge:
    """Its keys have been read, so the commonest mistakes need not wait for torch to load."""

    sources: list[Path | str | None]
    build: Callable[[], "Judge"]


def plan_judge(
    mark: WatermarkOptions, settings: DetectorOptions, keyring: Path | None, own_device: str | None = None
) -> PlannedJudge:
    """`own_device` is this process's, under a launcher."""
    settings = replace(settings, device=settings.device or own_device)
    if keyring is not None:
        if any(mark.key_files):
            raise ValueError("A keyring says where its keys are. Give --keyring or --key-file, not both.")
        file = KeyringFile.read(keyring, stated(mark, settings))
        return PlannedJudge(file.sources, file.ring)
    keys, key_b, config = mark.keys, mark.key_b, config_of(mark, settings)

    def build() -> "Judge":
        examiners = config.examiners(keys, key_b, bare=True)
        if len(examiners) == 1:
            return examiners[0]

        from hf_watermark.detection.ring import Ring, alone

        return Ring.of(list(map(alone, map(str, mark.key_file or ()), examiners)), examiners[0].alpha)

    return PlannedJudge([*mark.key_files, *config.sources], build)
