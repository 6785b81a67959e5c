"""The commands `serve`, which runs the detection service, and `verify`, which checks a receipt or an audit's report."""

import json
import re
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from hf_watermark._util.decoding import glance
from hf_watermark._util.hangups import Hangups
from hf_watermark._util.validation import needing_extra
from hf_watermark.tools.cli import terminal
from hf_watermark.tools.cli.options import DetectorFlags, KeyringPath, WatermarkFlags, plan_keys
from hf_watermark.tools.service.access import Limits

_LOCAL = (
    "Warning: with no --token-file or --public, EVERY request that reaches this port gets full results. Do not put a "
    "proxy or a tunnel in front of it."
)


def _limit(help: str) -> Any:
    return Option(help=help, min=1, rich_help_panel="Limits")


@dataclass(frozen=True)
class LimitOptions:
    max_bytes: Annotated[int, _limit("The largest request, in bytes.")] = Limits.max_bytes
    max_characters: Annotated[int, _limit("The longest text, in characters.")] = Limits.max_characters
    rate_limit: Annotated[int, _limit("The requests a minute for each client without a token.")] = Limits.rate
    queue: Annotated[int, _limit("How many requests may be running or waiting.")] = Limits.queue
    timeout: Annotated[float, _limit("The seconds to receive a request, and again to read a file.")] = Limits.seconds

    def limits(self) -> Limits:
        return Limits(self.max_bytes, self.max_characters, self.rate_limit, self.queue, self.timeout)


def serve(
    mark: WatermarkFlags,
    settings: DetectorFlags,
    limiting: LimitOptions,
    keyring: KeyringPath = None,
    host: Annotated[
        str, Option(help="The address to listen on. Any but loopback needs --token-file or --public.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="The port to listen on. 0 takes a free one.")] = 8000,
    token_file: Annotated[
        Path | None, Option(help="A file with one access token a line. Their holders get full results.")
    ] = None,
    public: Annotated[
        bool, Option("--public", help="Give callers without a token the verdict, but no figures.")
    ] = False,
    signing_key: Annotated[
        list[Path] | None,
        Option(
            help="The key file that signs receipts. It is made if it is missing. Repeat the option for retired "
            "keys. Default: a file in your settings folder."
        ),
    ] = None,
    issuer: Annotated[str, Option(help="Your name or URL, for the page and the receipts.")] = "hf-watermark",
    trusted_proxy: Annotated[
        list[str] | None, Option(help="An address or network whose X-Forwarded-For is believed. Repeatable.")
    ] = None,
    provider: Annotated[
        str | None, Option(help="Whose watermark this is, for the page, verdicts and receipts.")
    ] = None,
    root_path: Annotated[str, Option(help="The prefix under which a proxy serves it, such as /check.")] = "",
) -> None:
    """Let others check text without the key, on a web page or through an HTTP API.

    Each result comes with a signed receipt. Each option may also be set in the environment, as in
    HF_WATERMARK_SERVE_PORT. SIGHUP reloads the tokens and keys.
    """
    hangups = Hangups()  # First of all, since the start takes long.
    with needing_extra("serve", "The service"):
        from hf_watermark.tools.service import server
        from hf_watermark.tools.service.access import Access, RateLimit, Token, read_tokens
        from hf_watermark.tools.service.receipts import SigningKeys
        from hf_watermark.tools.service.server import Metrics

    if not re.fullmatch(r"(/[\w.~-]+)*/?", root_path):
        raise ValueError("--root-path must be a path that begins with a slash, such as /check.")
    limits, metrics = limiting.limits(), Metrics()
    rate = RateLimit(limits.rate)

    def tokens_now() -> dict[str, Token]:
        return read_tokens(token_file) if token_file else {}

    # The first tokens decide the address, and are read only once: their file may be a pipe.
    tokens = [tokens_now()]
    access = Access(tokens[0], public=public, rate=rate)
    server.check_proxies(trusted_proxy or (), access)

    def build() -> Any:
        # A copy of the options has not read its keys yet.
        planned = plan_keys(replace(mark), settings, keyring, hides_paths=True)
        current_tokens = tokens.pop() if tokens else tokens_now()
        if any(current_tokens.keys() & {entry.key.value, entry.key.second} for entry in planned.entries):
            raise ValueError(
                "An access token is the watermark's key, so its holder could forge the mark. Make another token with "
                "`hf-watermark keygen`."
            )
        current, *retired = signing_key or [Path(typer.get_app_dir("hf-watermark"), "signing.key")]
        signing_keys = SigningKeys.open(current, retired)

        with needing_extra("serve", "The service"):
            from hf_watermark.tools.service.app import create_app

        options: dict[str, Any] = {"provider": provider, "root_path": root_path.rstrip("/"), "metrics": metrics}
        current_access = Access(current_tokens, public=public, rate=rate)
        return create_app(planned.build(), signing_keys, issuer, current_access, limits, **options)

    with server.bind(host, port, access) as listener:
        if access.is_local:
            terminal.tell(_LOCAL)
        server.run(build, listener, trusted_proxy or (), hangups, terminal.tell)


NOT_VALID = 1
REPORT_FILES = ("audit.json", "audit.html")


def verify(
    receipt: Annotated[
        Path,
        Argument(help="A receipt or the service's whole reply, or else an audit's folder, JSON or page."),
    ],
    jwks: Annotated[
        Path, Option(help="The public keys: a service's /.well-known/jwks.json, or an audit's KEY.jwks.json.")
    ],
    text: Annotated[
        Path | None,
        Argument(help="The text or document that a receipt is for. Use - for standard input.", allow_dash=True),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the signed claims.")] = False,
) -> None:
    """Check a receipt or an audit's report, offline and without the key. Exit status 1 says that it is not valid."""
    with needing_extra("audit" if text is None else "serve", "Checking a signature"):
        from hf_watermark.tools.service import receipts

    keys, revoking_detector = receipts.read_jwk_set(jwks)
    # Each file is read once, since it may be a pipe.
    content = b"" if receipt.is_dir() else receipt.read_bytes()
    is_report = receipt.is_dir() or receipts.has_signature(content) or _looks_like_a_report(content)
    if text is None and not is_report:
        raise ValueError(f"{receipt} is not an audit's report. To check a receipt, also name its text or file.")
    try:
        if is_report or text is None:
            files = _report_files(receipt, content, text)
            claims = receipts.verified_report(files, keys)
            words = receipts.report_summary(claims, list(files))
        else:
            checked = sys.stdin.buffer.read() if str(text) == "-" else text.read_bytes()
            claims = receipts.verified_claims(receipts.receipt_in(glance(content, None)), keys)
            receipts.check_content(claims, checked)
            words = receipts.summary(claims, receipts.revocation_in(claims), with_figures=True)
            if revoking_detector and receipts.may_be_revoked(claims, revoking_detector):
                terminal.tell(f"Warning: {receipts.MAY_BE_REVOKED} Check the receipt on the service's page to know.")
    except receipts.InvalidReceipt as error:
        terminal.tell(f"The {'report' if is_report else 'receipt'} is NOT valid: {error}")
        raise typer.Exit(NOT_VALID) from None
    terminal.show(json.dumps(claims) if as_json else words)


def _looks_like_a_report(content: bytes) -> bool:
    """A report whose signature is gone is not valid, which says more than that it is no receipt."""
    text = glance(content, None)
    return '"key_fingerprint"' in text or "<title>Watermark audit" in text


def _report_files(named: Path, content: bytes, second: Path | None) -> dict[str, bytes]:
    """A reader trusts both files in a folder, so the other one is checked too if it is there."""
    if named.is_dir():
        files = {str(path): path.read_bytes() for name in REPORT_FILES if (path := named / name).exists()}
        if not files:
            raise ValueError(f"{named} holds neither {' nor '.join(REPORT_FILES)}.")
    else:
        beside = [named.with_name(name) for name in REPORT_FILES if named.name in REPORT_FILES and name != named.name]
        files = {str(named): content} | {str(path): path.read_bytes() for path in beside if path.exists()}
    return files if second is None else files | {str(second): second.read_bytes()}
