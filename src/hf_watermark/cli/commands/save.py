from pathlib import Path
from typing import Annotated

from typer import Option

from hf_watermark.cli.destination import Destination
from hf_watermark.cli.options import DetectorOptions, WatermarkOptions
from hf_watermark.jobs.overwriting import Reads


def save(
    destination: Destination,
    mark: WatermarkOptions,
    settings: DetectorOptions,
    evaluation: Annotated[Path | None, Option(help="The JSON of `evaluate`: its error rates go on the card.")] = None,
) -> None:
    """Save a detector in a folder, or upload it to the Hub. The key is not saved."""
    destination.check()
    group, sources = settings.savable(mark)
    if evaluation is not None:
        from hf_watermark.evaluation.files import with_measured_rates

        group = with_measured_rates(group, evaluation)
    destination.publish(group, Reads([*sources, evaluation]))
