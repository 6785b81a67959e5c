import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from hf_watermark.cli import wording
from hf_watermark.cli.corpus.decoding import decode
from hf_watermark.cli.options import DetectorOptions, WatermarkOptions
from hf_watermark.cli.publishing import Destination

if TYPE_CHECKING:
    from hf_watermark.detection.examiner import Examiner


def save(
    destination: Destination,
    mark: WatermarkOptions,
    settings: DetectorOptions,
    evaluation: Annotated[Path | None, Option(help="The JSON of `evaluate`: its error rates go on the card.")] = None,
) -> None:
    """Save a detector in a folder, or upload it to the Hub. The key is not saved."""
    destination.check()
    detector = settings.detector(mark)
    if evaluation is not None:
        detector = replace(detector, measured=_measured(evaluation, detector))
    destination.publish(detector)


def _measured(path: Path, detector: "Examiner") -> dict[str, Any]:
    try:
        results = json.loads(decode(path.read_bytes(), str(path)))
        run = results["settings"]
        rows = results["by_length"][detector.mark.scheme.name][detector.rule]
        measured = {"model": run["model"], "texts": run["texts"], "sampling": wording.sampling(run), "rows": rows}
        theirs = {"alpha": run["alpha"], "context_width": run["context_widths"][0], "delta": None, "format": "native"}
    except (ValueError, LookupError, TypeError):
        raise ValueError(f"{path} is not the JSON that `hf-watermark evaluate` writes.") from None
    ours = detector.identity()
    for name, value in (theirs | {"model": None}).items():
        if ours[name] != value:
            raise ValueError(f"{path} was measured with {name} {value}, and this detector has {ours[name]}.")
    return measured
