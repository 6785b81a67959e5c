from dataclasses import replace
from typing import Annotated

from typer import Option

from hf_watermark.cli import terminal
from hf_watermark.cli.destination import Destination
from hf_watermark.cli.options import DetectorOptions, WatermarkOptions
from hf_watermark.cli.sample_texts import SourceOptions
from hf_watermark.jobs.overwriting import Reads


def calibrate(
    destination: Destination,
    texts_from: SourceOptions,
    mark: WatermarkOptions,
    settings: DetectorOptions,
    generator: Annotated[str | None, Option(help="The model that writes your texts. Default: --model.")] = None,
    texts: Annotated[int, Option(min=1, help="Texts to learn from.")] = 300,
    max_new_tokens: Annotated[int, Option(min=1)] = 54,
) -> None:
    """Learn the weights of a model-assisted detector for your model and sampling settings, and save it.

    --model is the detector's helper. Sampling defaults to that of `generate`: temperature 1 and top-k 50.
    """
    destination.check()
    if settings.model is None:
        raise ValueError("Give --model: the language model that the detector will weigh tokens with.")
    writer = generator or settings.model
    settings = replace(
        settings,
        temperature=1.0 if settings.temperature is None else settings.temperature,
        top_k=50 if settings.top_k is None else settings.top_k,
    )
    group, sources = settings.savable(mark)

    from hf_watermark.evaluation.calibration import calibrate as learn

    source = texts_from.source(writer, group.settings.sampling, texts, max_new_tokens, settings.device, settings.dtype)
    if source.tokenizer.get_vocab() != group.settings.tokenizer.get_vocab():
        raise ValueError("--generator has another vocabulary than the detector. Use models of one family.")
    with terminal.progress("Generating", texts, "texts") as advance:
        generated = source.texts("plain", advance=advance)
    with terminal.progress("Reading", texts, "texts") as advance:
        calibrated = learn(group, source, generated.ids, advance)
    destination.publish(calibrated, Reads([*sources, writer, texts_from.prompts]))
