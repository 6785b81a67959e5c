from hf_watermark.cli.detection_run import InputOptions, prepare
from hf_watermark.cli.options import DetectorOptions, WatermarkOptions
from hf_watermark.cli.output import OutputOptions
from hf_watermark.cli.planning import KeyringPath
from hf_watermark.jobs.summary import Summary
from hf_watermark.report import wording


def locate(
    source: InputOptions,
    target: OutputOptions,
    mark: WatermarkOptions,
    settings: DetectorOptions,
    keyring: KeyringPath = None,
) -> None:
    """Find the marked passages in each text, as character offsets."""
    with prepare(source, target, mark, settings, keyring) as run:
        summary = Summary("a marked passage", run.keys.alpha, ignored=run.keys.ignore)
        tally = run.do("locate", lambda done: wording.passages(done.result), summary)
    tally.exit()
