from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from hf_watermark._util.validation import needing_extra
from hf_watermark.cli import terminal
from hf_watermark.cli.options import DetectorOptions, WatermarkOptions
from hf_watermark.cli.planning import KeyringPath, plan_keys
from hf_watermark.service.limits import Limits


def _limit(help: str) -> Any:
    return Option(help=help, min=1, rich_help_panel="Limits")


@dataclass(frozen=True)
class LimitOptions:
    max_bytes: Annotated[int, _limit("The largest request.")] = Limits.max_bytes
    max_characters: Annotated[int, _limit("The longest text.")] = Limits.max_characters
    rate_limit: Annotated[int, _limit("Requests a minute from each client without a token.")] = Limits.rate
    queue: Annotated[int, _limit("Requests in progress or waiting.")] = Limits.queue
    timeout: Annotated[float, _limit("Seconds to receive a request, and again to read a document.")] = Limits.seconds

    def limits(self) -> Limits:
        return Limits(self.max_bytes, self.max_characters, self.rate_limit, self.queue, self.timeout)


def serve(
    mark: WatermarkOptions,
    settings: DetectorOptions,
    limiting: LimitOptions,
    keyring: KeyringPath = None,
    host: Annotated[str, Option(help="Any address but loopback needs --token-file or --public.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes a free one.")] = 8000,
    token_file: Annotated[Path | None, Option(help="Tokens, one a line, whose holders get full results.")] = None,
    public: Annotated[bool, Option("--public", help="Give everyone else the verdict alone.")] = False,
    signing_key: Annotated[
        list[Path] | None,
        Option(
            help="Signs receipts; made if missing. Repeat it for retired keys. Default: one in your settings folder."
        ),
    ] = None,
    issuer: Annotated[str, Option(help="Your name or URL, for the page and the receipts.")] = "hf-watermark",
    trusted_proxy: Annotated[
        list[str] | None, Option(help="An address or network whose X-Forwarded-For is believed. Repeatable.")
    ] = None,
) -> None:
    """Let others check text without the key: a page, an HTTP API and signed receipts."""
    with needing_extra("serve", "The service"):
        from hf_watermark.service import server
        from hf_watermark.service.access import Access, RateLimit, read_tokens
        from hf_watermark.service.signing_keys import SigningKeys

    limits = limiting.limits()
    access = Access(read_tokens(token_file) if token_file else (), public=public, rate=RateLimit(limits.rate))
    server.check_proxies(trusted_proxy or (), access)
    with server.bind(host, port, access) as listener:
        planned = plan_keys(mark, settings, keyring)
        current, *retired = signing_key or [Path(typer.get_app_dir("hf-watermark"), "signing.key")]
        keys = SigningKeys.open(current, retired)

        with needing_extra("serve", "The service"):
            from hf_watermark.service.app import create_app

        app = create_app(planned.build(), keys, issuer, access, limits)
        server.run(app, listener, trusted_proxy or (), terminal.tell)
