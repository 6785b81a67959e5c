from collections import Counter
from typing import Any

from hf_watermark.cli import terminal, wording
from hf_watermark.cli.checking import InputOptions, prepare
from hf_watermark.cli.corpus.output import Result
from hf_watermark.cli.corpus.records import Record
from hf_watermark.cli.corpus.run import OutputOptions
from hf_watermark.cli.options import DetectorOptions, WatermarkOptions


def locate(reading: InputOptions, writing: OutputOptions, mark: WatermarkOptions, settings: DetectorOptions) -> None:
    """Find the marked passages in each text, as character offsets."""
    with prepare(reading, writing, mark, settings) as check:
        detector = check.detector
        verdicts: Counter[str] = Counter()

        def search(record: Record) -> dict[str, Any]:
            found = detector.examine(record.text, capped=False)
            spans = [vars(span) for span in found.spans]
            return {"is_watermarked": bool(spans), "num_scored_tokens": len(found.evidence.places), "spans": spans}

        outcome = check.run(
            lambda records: list(map(search, records)),
            _describe,
            ["is_watermarked", "num_scored_tokens", "spans"],
            lambda result: verdicts.update([str(result["is_watermarked"])]),
            by_spans=True,
        )
        if check.team.leads and (outcome.records != 1 or writing.output):
            terminal.tell(
                f"{verdicts['True']:,} of {verdicts.total():,} texts have a marked passage; "
                f"chance alone would give at most {detector.alpha * verdicts.total():,.3g}."
            )
    outcome.exit()


def _describe(result: Result) -> str:
    return wording.headline(result["is_watermarked"], result["num_scored_tokens"]) + "".join(
        f"\n  characters {span['start']} to {span['end']} (p = {wording.p_value(span['log_p_value'])})"
        for span in result["spans"]
    )
