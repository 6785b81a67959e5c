"""Writes the results of measurements, and reads them back for a detector's card."""

import io
import json
from pathlib import Path
from typing import Any

from hf_watermark._util.storing import write_whole
from hf_watermark.config.files import read_text
from hf_watermark.detection.key_set import KeyGroup
from hf_watermark.evaluation.report import page_of
from hf_watermark.report import wording


def write_evaluation(output: Path, report: dict[str, Any], comparison: dict[str, Any], *, with_plots: bool) -> None:
    page = page_of(report, with_plots=with_plots, comparison=comparison)
    _write(output, {"evaluation.json": as_json(comparison | {"study": report}), "evaluation.html": page})


def write_simulation(output: Path, results: dict[str, Any], *, with_plots: bool) -> None:
    files = {"simulation.json": as_json(results)}
    if with_plots:
        from hf_watermark.evaluation import plots

        for name, figure in plots.simulation_figures(results).items():
            figure.savefig(picture := io.BytesIO(), format="png")
            files[f"{name}.png"] = picture.getvalue()
    _write(output, files)


def as_json(results: dict[str, Any]) -> bytes:
    return (json.dumps(results, indent=1) + "\n").encode()


def _write(folder: Path, files: dict[str, bytes]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_whole({folder / name: content for name, content in files.items()})


def with_measured_rates(group: KeyGroup, path: Path) -> KeyGroup:
    """Return the detector with the error rates in an evaluation's JSON, if they were measured with its settings."""
    try:
        results = json.loads(read_text(path))
        run = results["settings"]
        rows = results["by_length"][group.mark.scheme.name][group.settings.rule]
        measured = {"model": run["model"], "texts": run["texts"], "sampling": wording.sampling(run), "rows": rows}
        if natural := results.get("natural", {}).get(group.mark.scheme.name):
            rate = natural["detected"].get(group.settings.rule) if run["answer_alpha"] == run["alpha"] else None
            measured["natural"] = rate and natural | {"detected": rate, "limit": run["answer_limit"]}
        of_evaluation = {"alpha": run["alpha"], "context_width": run["context_widths"][0]}
    except (ValueError, LookupError, TypeError):
        raise ValueError(f"{path} is not the JSON that `hf-watermark evaluate` writes.") from None
    of_detector = group.settings.identity()
    for name, value in (of_evaluation | {"delta": None, "format": "native", "model": None}).items():
        if of_detector[name] != value:
            raise ValueError(f"{path} was measured with {name} {value}, and this detector has {of_detector[name]}.")
    return group.with_settings(measured=measured)
