"""The commands that make what detection needs: `keygen` a key, and `save` and `calibrate` a saved detector."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from hf_watermark._util.storing import write_new, write_whole
from hf_watermark.detection.config import DetectorParts
from hf_watermark.keys import KEY_VARIABLE, checked_bytes, derive_key, generate_key, refuse_key_as_name
from hf_watermark.tools.cli import terminal
from hf_watermark.tools.cli.evaluate import SourceOptions
from hf_watermark.tools.cli.options import DetectorFlags, ExactKey, Overwrite, WatermarkFlags, refuse_unused
from hf_watermark.tools.corpus.results_file import Reads, check_folder

if TYPE_CHECKING:
    from hf_watermark.detection.key_set import KeyGroup


def keygen(
    output: Annotated[
        Path | None, Option("--output", "-o", help="Write the key to a new file that only you can read.")
    ] = None,
    derive: Annotated[
        str | None, Option(metavar="NAME", help="Derive the key for this name from your own key.")
    ] = None,
    key_file: Annotated[list[Path] | None, Option(help=f"Your key, for --derive. Default: {KEY_VARIABLE}.")] = None,
    exact_key: ExactKey = False,
) -> None:
    """Make a new secret key. Whoever has it can detect the mark, and forge it."""
    if derive is None and key_file:
        raise ValueError("--key-file names the key to derive from, and needs --derive. To write a key, use --output.")
    if derive is None:
        refuse_unused("--derive", exact_key=exact_key)
        key = generate_key()
    else:
        key = derive_key(checked_bytes(WatermarkFlags(key_file, {}, None, exact_key).only_key()), derive)
    if output is None:
        terminal.show(key)
        return
    refuse_key_as_name(output, "the file to write")
    try:
        write_new(output, f"{key}\n".encode(), mode=0o600)
    except FileExistsError:
        raise ValueError(
            f"{output} exists already. A key file is never replaced, since text that was marked with a lost key "
            "cannot be detected. Choose another name."
        ) from None
    terminal.tell(f"Wrote a new key to {output}.")


@dataclass(frozen=True)
class Destination:
    folder: Annotated[Path | None, Argument(help="The folder to save the detector in.")] = None
    push: Annotated[str | None, Option(metavar="REPO", help="Upload it to this Hub repository.")] = None
    private: Annotated[bool, Option("--private", help="Upload only to a private repository.")] = False
    overwrite: Overwrite = False

    def check(self) -> None:
        if self.folder is None and self.push is None:
            raise ValueError("Give a folder to save the detector in, or --push with a Hub repository.")
        check_folder(self.folder, self.overwrite)
        if self.push is None:
            refuse_unused("--push", private=self.private)

    def publish(self, group: "KeyGroup", reads: Reads) -> None:
        from hf_watermark.detection import saved

        if self.folder is not None:
            try:
                files = saved.files_for(group, self.folder)
            except ValueError:  # What seemed another tokenizer may be an input, which is the clearer cause.
                for path in self.folder.glob("tokenizer*"):
                    reads.check(path)
                raise
            for path in files:
                reads.check(path)
            write_whole(files)
            terminal.tell(f"Saved the detector in {self.folder}, without its key.")
        if self.push is not None:
            url = saved.push(group, self.push, private=self.private or None)
            terminal.tell(f"Uploaded the detector, without its key: {url}")


def save(
    destination: Destination,
    mark: WatermarkFlags,
    settings: DetectorFlags,
    evaluation: Annotated[
        Path | None, Option(help="Put the error rates from this evaluation.json on the model card.")
    ] = None,
) -> None:
    """Save a detector in a folder, or upload it to the Hub. The key is not saved."""
    destination.check()
    group, sources = settings.savable(mark)
    if evaluation is not None:
        from hf_watermark.tools.audit.report import with_measured_rates

        group = with_measured_rates(group, evaluation)
    destination.publish(group, Reads([*sources, evaluation]))


def calibrate(
    destination: Destination,
    texts_from: SourceOptions,
    mark: WatermarkFlags,
    settings: DetectorFlags,
    generator: Annotated[str | None, Option(help="The model that writes your texts. Default: --model.")] = None,
    texts: Annotated[int, Option(min=1, help="How many texts to learn from.")] = 300,
    max_new_tokens: Annotated[int, Option(min=1, help="The length of each text.")] = 54,
) -> None:
    """Tune a detector's helper model to your model and sampling settings, and save the detector.

    Name the helper model with --model. By default, the texts are sampled at temperature 1 with top-k 50.
    """
    destination.check()
    if "model" not in settings.stated:
        raise ValueError("Give --model: the language model that the detector will weigh tokens with.")
    writer = generator or settings.stated["model"]
    settings = DetectorFlags({"temperature": 1.0, "top_k": 50} | settings.stated)
    group, sources = settings.savable(mark)
    parts = DetectorParts.of(settings.stated)

    from hf_watermark.tools.audit.texts import calibrate as learn

    source = texts_from.source(writer, group.settings.sampling, texts, max_new_tokens, parts.device, parts.dtype)
    if source.tokenizer.get_vocab() != group.settings.tokenizer.get_vocab():
        raise ValueError("--generator has another vocabulary than the detector. Use models of one family.")
    with terminal.progress("Generating", texts, "texts") as advance:
        generated = source.texts("plain", advance=advance)
    with terminal.progress("Reading", texts, "texts") as advance:
        calibrated = learn(group, source, generated.ids, advance)
    destination.publish(calibrated, Reads([*sources, writer, texts_from.prompts]))
