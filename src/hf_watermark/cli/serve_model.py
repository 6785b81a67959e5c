"""The command `serve-model`."""

import inspect
from typing import Annotated, Any

import typer
from typer import Argument, Option

from hf_watermark._util.validation import needing_extra
from hf_watermark.cli import options, terminal
from hf_watermark.cli.options import WatermarkFlags


def serve_model(
    mark: WatermarkFlags,
    arguments: Annotated[
        list[str] | None,
        Argument(metavar="MODEL [OPTIONS]", help="As for `transformers serve`, whose --help lists them."),
    ] = None,
    greedy: Annotated[
        str | None,
        Option(
            help="For a greedy request: raise (a 400), sample, or unmarked. Default: raise; sample with --near-ties."
        ),
    ] = None,
) -> None:
    """Serve a model through transformers' OpenAI-compatible server, with every answer marked."""
    key = mark.only_key()

    from hf_watermark._util.validation import check_version
    from hf_watermark.engines.serving import Serving

    with needing_extra("serve-model", "Serving a model"):
        from transformers.utils.import_utils import is_serve_available

        if not is_serve_available():
            raise ImportError
    check_version("transformers")

    from transformers.cli.serve import Serve

    from hf_watermark.engines.transformers_serve import MarkedServe

    def start(**server_options: Any) -> None:
        serving = Serving.of(options.config_of(mark), key, greedy)
        terminal.tell(str(serving))
        MarkedServe(serving, **server_options)

    # Typer reads transformers' options from the signature of its own command.
    signature = inspect.signature(Serve)
    start.__signature__ = signature  # type: ignore[attr-defined]
    start.__annotations__ = {name: parameter.annotation for name, parameter in signature.parameters.items()}
    command = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    command.command()(start)
    command(arguments or [], prog_name="hf-watermark serve-model")
