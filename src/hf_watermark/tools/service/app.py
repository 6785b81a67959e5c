"""The routes."""

import logging
from collections.abc import Awaitable, Callable
from importlib import resources
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse, PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from hf_watermark.detection.key_set import KeySet
from hf_watermark.tools import wording
from hf_watermark.tools.readers.recognition import INPUT_FORMATS
from hf_watermark.tools.service.access import MAX_TEXTS, Access, Limits, Refusal, refusal_for
from hf_watermark.tools.service.handler import DetectHandler
from hf_watermark.tools.service.receipts import REVOKING_DETECTOR, ReceiptSigner, SigningKeys
from hf_watermark.tools.service.schemas import (
    BatchResult,
    ExpertResult,
    Health,
    Info,
    Problem,
    PublicResult,
    ReceiptRequest,
    ReceiptResult,
    TextRequest,
)
from hf_watermark.tools.service.server import Metrics
from hf_watermark.tools.service.submissions import FORM, JSON
from hf_watermark.tools.wording import render

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
_HEADERS = [
    (b"content-security-policy", _POLICY.encode()),
    (b"cache-control", b"no-store"),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
    (b"cross-origin-resource-policy", b"same-origin"),
]
_REFUSALS = {
    401: "A token is needed, or the one given is not valid.",
    403: "It came from another site's page, to a local service under another name, or with a token for metrics.",
    408: "The body came too slowly.",
    413: "The body or its text is over the limit.",
    415: "The body is neither JSON nor a form.",
    422: "The body is malformed, or the file cannot be read.",
    429: "The client is over its rate limit. See Retry-After.",
    503: "The queue is full. See Retry-After.",
}
_FILE = {"file": {"type": "string", "format": "binary", "description": "Plain text, a document, a mail or an archive."}}
# Written out, since a reference inside a request's schema would lead nowhere.
_TEXTS = {
    "type": "array",
    "minItems": 1,
    "maxItems": MAX_TEXTS,
    "items": {"anyOf": [{"type": "string"}, TextRequest.model_json_schema()]},
}
_BATCH = {"type": "object", "properties": {"texts": _TEXTS}, "required": ["texts"], "additionalProperties": False}
_BODIES = {
    JSON: {"schema": TextRequest.model_json_schema()},
    FORM: {"schema": {"type": "object", "properties": _FILE, "required": ["file"], "additionalProperties": False}},
}


def create_app(
    keys: KeySet,
    signing_keys: SigningKeys,
    issuer: str,
    access: Access,
    limits: Limits,
    *,
    provider: str | None = None,
    root_path: str = "",
    metrics: Metrics | None = None,
) -> FastAPI:
    """An app that replaces another goes on with its `metrics`."""
    logging.getLogger("python_multipart").setLevel(logging.CRITICAL + 1)  # Its warnings quote uploads.
    metrics, signer = metrics or Metrics(), ReceiptSigner(signing_keys, issuer, keys.digest(), keys.alpha, provider)
    app = FastAPI(
        title="hf-watermark",
        version=version("hf-watermark"),
        servers=[{"url": root_path}] if root_path else None,
        # FastAPI's pages of documentation load scripts from elsewhere, and its telemetry would export URLs.
        docs_url=None,
        redoc_url=None,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    # FastAPI caches the functions below for good. If they held the keys or the app, no reload would free a helper.
    app.state.handler = DetectHandler(keys, signer, limits, metrics)
    app.add_middleware(_Guard, access=access, root_path=root_path)
    token: list[dict[str, list[str]]] = [{"token": []}]
    for_all, for_experts = (
        token * access.has_tokens + [{}] * (access.is_public or access.is_local),
        [{}] if access.is_local else token,
    )

    async def counted(request: Request, answer: Callable[[DetectHandler], Awaitable[bytes]]) -> Response:
        try:
            response = Response(await answer(request.app.state.handler), media_type=JSON)
        except Exception as error:
            response = _problem(error)
        metrics.requests.labels(response.status_code).inc()
        return response

    @app.post(
        "/v1/detect",
        response_model=ExpertResult | PublicResult,
        responses=_refusals(*_REFUSALS),
        openapi_extra={
            "requestBody": {"required": True, "content": _BODIES},
            "security": for_all,
        },
    )
    async def detect(request: Request) -> Response:
        """Say whether a text or a document, or any passage in it, carries the watermark."""
        return await counted(request, lambda handler: handler.answer(request, access.caller(request)))

    @app.post(
        "/v1/detect/batch",
        response_model=BatchResult,
        responses=_refusals(*_REFUSALS),
        openapi_extra={"requestBody": _json_body(_BATCH), "security": for_experts},
    )
    async def detect_many(request: Request) -> Response:
        """The same for many texts, in their order. A bad text gets an error in its place. For experts only."""
        return await counted(
            request, lambda handler: handler.answer(request, access.caller(request, experts_only=True), many=True)
        )

    @app.post(
        "/v1/verify",
        response_model=ReceiptResult,
        responses=_refusals(*_REFUSALS),
        openapi_extra={"requestBody": _json_body(ReceiptRequest.model_json_schema()), "security": for_all},
    )
    async def verify(request: Request) -> Response:
        """Say whether a receipt is this service's, and is for this text or file."""
        return await counted(request, lambda handler: handler.check_receipt(request, access.caller(request)))

    sizes = {"max_bytes": limits.max_bytes, "max_characters": limits.max_characters, "max_texts": MAX_TEXTS}
    about = Info(
        provider=provider,
        issuer=issuer,
        version=app.version,
        alpha=keys.alpha,
        limits=sizes | {"requests_a_minute": limits.rate, "seconds": limits.seconds},
        formats=[
            name
            for input_format in INPUT_FORMATS.values()
            if input_format.holds in ("document", "files")
            for name in input_format.extensions
        ],
    )

    @app.get("/v1/info")
    async def info() -> Info:
        """Whose watermark is checked, and what may be sent."""
        return about

    @app.head("/healthz", include_in_schema=False)
    @app.get("/healthz")
    async def health() -> Health:
        return Health(status="ok")

    jwks = signing_keys.jwks() | ({REVOKING_DETECTOR: signer.detector} if keys.has_revoked else {})

    @app.get("/.well-known/jwks.json")
    async def public_keys() -> dict[str, Any]:
        """The keys that have signed receipts, the present one first."""
        return jwks

    @app.get(
        "/metrics",
        response_class=PlainTextResponse,
        responses={status: {"description": _REFUSALS[status], "content": {JSON: {}}} for status in (401, 403, 429)},
        openapi_extra={"security": for_experts},
    )
    async def prometheus_metrics(request: Request) -> Response:
        access.caller(request, for_metrics=True)
        return Response(metrics.text(), media_type=CONTENT_TYPE_LATEST)

    page = render(
        "service.html",
        access=access,
        limits=limits,
        issuer=issuer,
        provider=provider,
        one_in=wording.one_in(keys.alpha),
    )
    _add_file(app, "/", page, HTMLResponse.media_type)
    for name, media_type in (("service.js", "text/javascript"), ("service.css", "text/css")):
        _add_file(
            app, f"/{name}", (resources.files("hf_watermark.tools") / "templates" / name).read_text("utf-8"), media_type
        )
    app.openapi()["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    return app


class _Guard:
    """Checks how every request came, answers refusals, and adds the browser's policies to every response."""

    def __init__(self, app: ASGIApp, access: Access, root_path: str) -> None:
        self._app, self._access, self._root_path = app, access, root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_policies(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        # Not uvicorn's setting, which fails behind a proxy that passes the prefix on.
        scope["root_path"] = self._root_path
        try:
            if scope["type"] == "http":
                self._access.check_route(Request(scope))
            await self._app(scope, receive, with_policies)
        except Refusal as refusal:
            await _problem(refusal)(scope, receive, with_policies)


def _problem(error: Exception) -> Response:
    refusal = refusal_for(error)
    return JSONResponse({"detail": str(refusal)}, refusal.status, refusal.headers)


def _json_body(schema: dict[str, Any]) -> dict[str, Any]:
    return {"required": True, "content": {JSON: {"schema": schema}}}


def _refusals(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": Problem, "description": _REFUSALS[status]} for status in statuses}


def _add_file(app: FastAPI, path: str, content: str, media_type: str) -> None:
    @app.get(path, include_in_schema=False)
    async def file() -> Response:
        return Response(content, media_type=media_type)
