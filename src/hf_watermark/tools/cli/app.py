"""The `hf-watermark` command: its subcommands, and how errors reach the user."""

import atexit
import gc
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from hf_watermark import __version__
from hf_watermark._util.redaction import redacting_output
from hf_watermark._util.storing import naming
from hf_watermark.keys import KEY_VARIABLE, SECOND_KEY_VARIABLE, key_from_environment
from hf_watermark.tools.cli import terminal
from hf_watermark.tools.cli.audit import audit
from hf_watermark.tools.cli.detect import detect, locate
from hf_watermark.tools.cli.evaluate import evaluate, simulate
from hf_watermark.tools.cli.generate import generate
from hf_watermark.tools.cli.options import with_option_sets
from hf_watermark.tools.cli.save import calibrate, keygen, save
from hf_watermark.tools.cli.serve import serve, verify
from hf_watermark.tools.cli.serve_model import serve_model

CANNOT_RUN = 2
_MODEL, _DETECTOR = "HuggingFaceTB/SmolLM2-135M-Instruct", "--detector detector --key-file watermark.key"
# Each command, with the arguments of the example that ends its help.
_COMMANDS: dict[Callable[..., None], str] = {
    keygen: "--output watermark.key",
    generate: f'--model {_MODEL} --key-file watermark.key --chat "Write a story about a map."',
    serve_model: f"{_MODEL} {_DETECTOR} --port 8000",
    detect: f"essays {_DETECTOR} --html report.html",
    locate: f"essay.txt {_DETECTOR}",
    save: f"detector --tokenizer {_MODEL} --key-file watermark.key",
    calibrate: f"calibrated --model {_MODEL} --chat --temperature 0.7 --key-file watermark.key",
    audit: f"--base-url http://localhost:8000/v1 --model {_MODEL} {_DETECTOR} --require 0.9",
    evaluate: f"--model {_MODEL} --chat --temperature 0.7",
    simulate: "--quick",
    serve: f"{_DETECTOR} --public --port 8001",
    verify: "receipt.jwt text.txt --jwks jwks.json",
}
_CONTEXTS: dict[str, dict[str, object]] = {
    "serve_model": {"ignore_unknown_options": True},  # They are the engine's.
    "serve": {"auto_envvar_prefix": "HF_WATERMARK_SERVE"},
}

app = typer.Typer(
    help="Mark a language model's text with a secret key, and detect the mark. The key comes from "
    "HF_WATERMARK_KEY or --key-file.\n\nThe exit status is 0 if the command ran, whatever the verdict. It is 1 if some "
    "records could not be read, 2 if the command could not run, and 3 if an audit's requirement was not met.",
    epilog="Each command's help ends with an example. Start with: `hf-watermark keygen --help`",
    no_args_is_help=True,
    add_completion=False,
    # Pretty tracebacks can print local variables, and so the key.
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)


def _show_version(asked: bool) -> None:
    if asked:
        terminal.show(f"hf-watermark {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def _add_command(command: Callable[..., None], example: str) -> None:
    class EndingWithExample(TyperCommand):
        def format_help(self, ctx: Any, formatter: Any) -> None:
            super().format_help(ctx, formatter)
            # Typer would wrap an epilog, and a wrapped command cannot be copied.
            formatter.write(f"Example:\n  hf-watermark {self.name} {example}")

    app.command(cls=EndingWithExample, context_settings=_CONTEXTS.get(command.__name__))(with_option_sets(command))


for _command, _example in _COMMANDS.items():
    _add_command(_command, _example)


@contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Imports make a million objects that never die. Searching them for garbage takes a quarter of a short run."""
    usual = gc.get_threshold()
    gc.set_threshold(500_000)
    atexit.register(_skip_last_collection)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@contextmanager
def _exiting_on_signals(arguments: list[str]) -> Iterator[None]:
    """By default these signals end Python at once, and leave its temporary files behind. Servers see to their own."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_ours = threading.current_thread() is threading.main_thread() and arguments[:1] not in (
        ["serve"],
        ["serve-model"],
    )
    numbers = [number for number in numbers if is_ours and signal.getsignal(number) == signal.SIG_DFL]

    def leave(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)  # A second one does not wait.
        sys.exit(128 + number)

    for number in numbers:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _skip_last_collection() -> None:
    if "triton" not in sys.modules:  # It would print a page about leaks.
        gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    with redacting_output():
        # These are known from the start, so that even a usage error cannot repeat them.
        for variable in (KEY_VARIABLE, SECOND_KEY_VARIABLE):
            key_from_environment(variable)
        _run(arguments)


def _run(arguments: list[str] | None) -> None:
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    if not sys.stderr.isatty():
        os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    try:
        with (
            warnings.catch_warnings(),
            terminal.telling_notes(),
            _collecting_rarely(),
            _exiting_on_signals(sys.argv[1:] if arguments is None else arguments),
        ):
            warnings.showwarning = lambda message, *_, **__: terminal.tell(f"Warning: {message}")
            try:
                app(arguments, prog_name="hf-watermark")
            finally:
                with naming("standard output"), suppress(BrokenPipeError):
                    sys.stdout.flush()
    except Exception as error:
        if os.environ.get("HF_WATERMARK_DEBUG"):
            traceback.print_exc()
        elif isinstance(error, OSError) and error.filename:
            terminal.tell(f"Error: {error.filename}: {error.strerror}.")
        elif isinstance(error, ValueError | OSError):
            terminal.tell(f"Error: {error}")
        else:
            terminal.tell(f"Error: {type(error).__name__}: {error} (HF_WATERMARK_DEBUG=1 shows where.)")
        sys.exit(CANNOT_RUN)
