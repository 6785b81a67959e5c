"""The command `serve-model`."""

import inspect
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from hf_watermark._util.hangups import Hangups
from hf_watermark._util.validation import needing_extra
from hf_watermark.keys import KEY_FILE_VARIABLE, KEY_VARIABLE, key_from_environment
from hf_watermark.tools.cli import options, terminal
from hf_watermark.tools.cli.options import WatermarkFlags, refuse_unused

if TYPE_CHECKING:
    from hf_watermark.engines.middleware import Deployment
    from hf_watermark.engines.serving import Serving

_ARGUMENTS_HELP = (
    "The model, and any options of `transformers serve`. A .gguf file takes the options of `python -m "
    "llama_cpp.server` instead."
)
_GREEDY_HELP = (
    "What a greedy request gets. With raise it gets a 400, with sample a paced answer, and with "
    "unmarked the plain one. Default: raise, or sample with --near-ties."
)
_HEADER_HELP = "Mark each request with the key derived from this header's value. Only your gateway may set it."
_CUT_OFF_KEY = re.compile("[0-9a-f]{1,63}")


@dataclass(frozen=True)
class DeploymentFlags:
    derive_header: Annotated[str | None, Option(metavar="NAME", help=_HEADER_HELP)] = None
    exempt: Annotated[
        list[str] | None, Option(metavar="NAME", help="A customer who gets UNMARKED text. Repeatable.")
    ] = None
    metrics_port: Annotated[int | None, Option(min=0, max=65535, help="Serve Prometheus metrics on this port.")] = None
    metrics_host: Annotated[str | None, Option(help="The address for the metrics. Default: 127.0.0.1.")] = None


def serve_model(
    mark: WatermarkFlags,
    flags: DeploymentFlags,
    arguments: Annotated[list[str] | None, Argument(metavar="MODEL [OPTIONS]", help=_ARGUMENTS_HELP)] = None,
    greedy: Annotated[str | None, Option(help=_GREEDY_HELP)] = None,
) -> None:
    """Serve a model through transformers' or llama.cpp's OpenAI-compatible server, with every answer marked.

    SIGHUP reloads the key's file.
    """
    mark.only_key()
    deploy, arguments = partial(_deployment, mark, flags, greedy, Hangups()), arguments or []
    # transformers reads `repository:file.gguf` itself.
    files = [name for name in arguments if name.lower().endswith(".gguf") and (":" not in name or Path(name).is_file())]
    if files:
        arguments.remove(files[0])
        _serve_with_llama_cpp(deploy, files[0], arguments)
    else:
        _serve_with_transformers(deploy, arguments)


def _serve_with_llama_cpp(deploy: Callable[[int], "Deployment"], model: str, arguments: list[str]) -> None:
    with needing_extra("llama-cpp", "Serving a .gguf file"):
        for module in ("llama_cpp", "prometheus_client", "pydantic_settings", "sse_starlette", "starlette_context"):
            import_module(module)
        from hf_watermark.engines import llama_cpp_server

    settings = llama_cpp_server.parse_settings(model, arguments)
    llama_cpp_server.serve(deploy(1), *settings)


def _serve_with_transformers(deploy: Callable[[int], "Deployment"], arguments: list[str]) -> None:
    with needing_extra("serve-model", "Serving a model"):
        from transformers.utils.import_utils import is_serve_available

        if not is_serve_available():
            raise ImportError

    from transformers.cli.serve import Serve

    from hf_watermark.engines.transformers_serve import MarkedServe

    def start(**server_options: Any) -> None:
        MarkedServe(deploy(max(server_options.get("api_server_count", 1), 1)), **server_options)

    # Typer reads transformers' options from the signature of its own command.
    signature = inspect.signature(Serve)
    start.__signature__ = signature  # type: ignore[attr-defined]
    start.__annotations__ = {name: parameter.annotation for name, parameter in signature.parameters.items()}
    command = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    command.command()(start)
    command(arguments, prog_name="hf-watermark serve-model")


def _deployment(
    mark: WatermarkFlags, flags: DeploymentFlags, greedy: str | None, hangups: Hangups, num_processes: int
) -> "Deployment":
    from hf_watermark.engines.middleware import Deployment
    from hf_watermark.engines.monitor import Counts, MetricsAddress

    if (address := MetricsAddress.of(flags.metrics_host, flags.metrics_port)) is None:
        refuse_unused("--metrics-port", metrics_host=flags.metrics_host)
    serving, counts = _serving(mark, flags, greedy), None
    terminal.tell(str(serving))
    if address is not None:
        counts = Counts(num_processes)
        with needing_extra("serve-model", "--metrics-port"):
            terminal.tell(counts.serve(address))
    read_again = partial(_read_again, replace(mark), flags, greedy, is_native=serving.watermark.format == "native")
    return Deployment(serving, read_again, hangups, counts, terminal.tell)


def _serving(mark: WatermarkFlags, flags: DeploymentFlags, greedy: str | None) -> "Serving":
    from hf_watermark.engines.serving import Customers, Serving

    customers = Customers.of(flags.derive_header, flags.exempt or ())
    return Serving.of(options.config_of(mark), mark.only_key(), greedy, customers)


def _read_again(mark: WatermarkFlags, flags: DeploymentFlags, greedy: str | None, *, is_native: bool) -> "Serving":
    """Nobody is watching a reload, so a key that seems cut off is refused too. Its file may be half written."""
    if not mark.key_file and key_from_environment(KEY_VARIABLE):
        raise ValueError(f"The key came from {KEY_VARIABLE}, which cannot change while the server runs.")
    file = (mark.key_file[0] if mark.key_file else Path(os.environ[KEY_FILE_VARIABLE])).expanduser()
    if file.exists() and not file.is_file():
        raise ValueError("The key did not come from a plain file, and a pipe can be read only once.")
    mark = replace(mark)  # The flags keep the key that they have read, and a copy does not.
    key = mark.only_key().value
    if is_native and _CUT_OFF_KEY.fullmatch(key):
        raise ValueError("The file's key seems cut off. Make one with `hf-watermark keygen`.")
    return _serving(mark, flags, greedy)
