"""Where `save` and `calibrate` put a detector."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from hf_watermark._util.storing import write_whole
from hf_watermark.cli import terminal
from hf_watermark.cli.options import Overwrite
from hf_watermark.jobs.overwriting import Reads, check_folder

if TYPE_CHECKING:
    from hf_watermark.detection.key_set import KeyGroup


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
            terminal.warn_unused("--push", private=self.private)

    def publish(self, group: "KeyGroup", reads: Reads) -> None:
        from hf_watermark.saved import writing

        if self.folder is not None:
            try:
                files = writing.files_for(group, self.folder)
            except ValueError:  # What seemed another tokenizer may be an input, which is the clearer cause.
                for path in self.folder.glob("tokenizer*"):
                    reads.check(path)
                raise
            for path in files:
                reads.check(path)
            write_whole(files)
            terminal.tell(f"Saved the detector in {self.folder}, without its key.")
        if self.push is not None:
            url = writing.push(group, self.push, private=self.private or None)
            terminal.tell(f"Uploaded the detector, without its key: {url}")
