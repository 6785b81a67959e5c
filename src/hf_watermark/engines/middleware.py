"""The ASGI middleware of every marked server. It finds a request's customer, says what was done, and has it counted.

It reads no request's body. The engine's adapter sees the merged sampling settings, and passes them to
`current_request().decide`. So the reply's header reports the very decision that the sampler was given.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from hf_watermark._util.hangups import Hangups
from hf_watermark.engines.monitor import MOST_SAMPLED_BYTES, Counts, Monitor
from hf_watermark.engines.serving import MARKED_OUTCOMES, Decision, Encode, Serving

_HEADER = b"x-watermark"
# Health checks and browsers' preflights use these, and come without a customer. They generate nothing.
_METHODS_WITHOUT_CUSTOMER = ("GET", "HEAD", "OPTIONS")
# A stream on these routes may begin before its request reaches the sampler.
_GENERATING_ROUTE = re.compile("/(completions|responses|messages|generate|invocations|transcriptions|translations)$")
# A model's text cannot match, since its quotes are escaped.
_ERROR_EVENT = re.compile(rb'data: \{"error"|"type": ?"(?:error|response\.failed)"')

_current: ContextVar["ServedRequest | None"] = ContextVar("marked_request", default=None)


class ServedRequest:
    """One request, with the key that it began under. Its engine's adapter reports to it."""

    def __init__(self, serving: Serving, customer: str | None) -> None:
        self.serving, self.customer = serving, customer
        self.decision: Decision | None = None
        self.refusal: str | None = None
        self.encode: Encode | None = None

    def decide(self, settings: Mapping[str, Any]) -> Decision:
        """Judge the merged sampling `settings`.

        Raises:
            ValueError: if the request is refused.
        """
        with self.refusing():
            self.decision = self.serving.decide(self.customer, settings)
        return self.decision

    @contextmanager
    def refusing(self) -> Iterator[None]:
        """Have a `ValueError` reach the client as a 400, whatever the engine makes of it."""
        try:
            yield
        except ValueError as error:
            self.refusal = str(error)
            raise

    def use_tokenizer(self, encode: Encode) -> None:
        """Give the monitor the model's way from text to ids."""
        self.encode = encode

    @contextmanager
    def as_current(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


def current_request() -> ServedRequest | None:
    """Return the request that this task or thread is serving, or None if it has not come through the middleware."""
    return _current.get()


def required_request() -> ServedRequest:
    if (request := current_request()) is None:
        raise RuntimeError("This request has bypassed the watermark's middleware, so it is not served.")
    return request


class Middleware:
    """Wraps an engine's `app`. `current_serving` gives the key and settings for a request that begins now."""

    def __init__(self, app: ASGIApp, current_serving: Callable[[], Serving], monitor: Monitor | None = None) -> None:
        self._app, self._current_serving, self._monitor = app, current_serving, monitor

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        request = self._request_of(scope)
        with request.as_current():
            if scope["type"] == "http":
                await self._answer(request, scope, receive, send)
            elif request.refusal is None:
                await self._app(scope, receive, send)
            else:
                await send({"type": "websocket.close", "code": 1008})
        return None

    def _request_of(self, scope: Scope) -> ServedRequest:
        serving = self._current_serving()
        if serving.customers is None or scope.get("method") in _METHODS_WITHOUT_CUSTOMER:
            return ServedRequest(serving, None)
        nameless = ServedRequest(serving, None)
        try:
            with nameless.refusing():
                return ServedRequest(serving, serving.customers.name_in(scope["headers"]))
        except ValueError:
            return nameless

    async def _answer(self, request: ServedRequest, scope: Scope, receive: Receive, send: Send) -> None:
        is_sampled = self._monitor is not None and self._monitor.draw_sample()
        generates = scope["method"] == "POST" and bool(_GENERATING_ROUTE.search(scope["path"]))
        reply = _Reply(request, send, awaits_decision=generates, keeps_body=is_sampled)
        try:
            if request.refusal is None:
                await self._app(scope, receive, reply.send)
            await reply.finish()
        except Exception:
            await reply.fail()
            if not reply.is_refusal:
                raise
        finally:
            if self._monitor is not None and scope["method"] == "POST" and (outcome := reply.outcome()):
                self._monitor.count(outcome, request.decision)
                if request.decision is not None and request.encode is not None and (body := reply.sampled_body()):
                    self._monitor.check_later(request.decision, body, request.encode)


class _Reply:
    """Passes a reply on. It holds the start back until it is known what `X-Watermark` must say."""

    def __init__(self, request: ServedRequest, send: Send, *, awaits_decision: bool, keeps_body: bool) -> None:
        self._request, self._send, self._awaits_decision = request, send, awaits_decision
        self._held: list[Message] | None = []
        self._body = bytearray() if keeps_body else None
        self._status: int | None = None
        self._is_stream = self._is_whole = self._has_failed = False
        self.is_refusal = False

    async def send(self, message: Message) -> None:
        if self.is_refusal:
            return
        self._note(message)
        if self._held is None:
            await self._send(message)
            return
        self._held.append(message)
        is_decided = self._request.decision is not None or self._request.refusal is not None
        if is_decided or self._is_whole or not self._awaits_decision:
            await self._release()

    async def finish(self) -> None:
        if self._held or self._request.refusal is not None:
            await self._release()

    async def fail(self) -> None:
        """After an error, a reply that has not begun becomes a 400 or a 500."""
        if self._held is not None and self._request.refusal is None:
            self._held, self._status = None, 500
            await self._send_error(500, "The server failed to answer. Its log says why.", "server_error", [])
        await self._release()
        self._has_failed = not self.is_refusal

    def outcome(self) -> str | None:
        """Return what to count the request as, or None if it neither generated nor failed."""
        if self._has_failed or (self._status or 0) >= 500:
            return "failed"
        if (self._status or 0) >= 400:
            return "refused"
        return None if self._request.decision is None else self._request.decision.outcome

    def sampled_body(self) -> bytes | None:
        """Return the body of a marked answer that is in the sample, and has ended well."""
        is_wanted = self._is_whole and self.outcome() in MARKED_OUTCOMES
        return bytes(self._body) if self._body and is_wanted else None

    def _note(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self._status = message["status"]
            self._is_stream = (
                dict(message.get("headers", ())).get(b"content-type", b"").startswith(b"text/event-stream")
            )
        elif message["type"] == "http.response.body":
            body, self._is_whole = message.get("body", b""), not message.get("more_body")
            if self._is_stream and _ERROR_EVENT.search(body):
                self._has_failed = True
            if self._body is not None and len(self._body) < MOST_SAMPLED_BYTES:
                self._body += body

    async def _release(self) -> None:
        if self._held is None:
            return
        held, self._held = self._held, None
        headers = list(held[0].get("headers", ())) if held else []
        if self._request.refusal is not None:
            self.is_refusal, self._status, self._has_failed = True, 400, False
            # A browser shows the cause only if the engine's headers for CORS stay.
            of_cors = [header for header in headers if header[0].startswith((b"access-control-", b"vary"))]
            await self._send_error(400, self._request.refusal, "invalid_request_error", of_cors)
            return
        outcome = self.outcome()
        label = outcome if outcome in MARKED_OUTCOMES else "none"
        await self._send({**held[0], "headers": [*headers, (_HEADER, label.encode())]})
        for message in held[1:]:
            await self._send(message)

    async def _send_error(self, status: int, cause: str, error_type: str, headers: list[Any]) -> None:
        """OpenAI's client shows `error.message`, and FastAPI's clients look for `detail`."""
        error = {"message": cause, "type": error_type, "param": None, "code": status}
        body = json.dumps({"detail": cause, "error": error}).encode()
        own = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body)), (_HEADER, b"none")]
        await self._send({"type": "http.response.start", "status": status, "headers": [*headers, *own]})
        await self._send({"type": "http.response.body", "body": body})


class Deployment:
    """Each API process gets a pickled copy.

    Args:
        read_again: reads the key's file and the saved detector anew.
        counts: None without metrics.
        tell: writes a line to the operator's log.
    """

    def __init__(
        self,
        serving: Serving,
        read_again: Callable[[], Serving],
        hangups: Hangups,
        counts: Counts | None,
        tell: Callable[[str], None],
    ) -> None:
        self.serving = serving
        self._read_again, self._hangups, self._counts, self._tell = read_again, hangups, counts, tell

    def wrap(self, app: ASGIApp, process: int = 0) -> Middleware:
        """Put the middleware around the `app` of the API process of this number, and begin to heed SIGHUP."""
        self._hangups.after_each(self.reload)
        return Middleware(app, lambda: self.serving, None if self._counts is None else Monitor(self._counts, process))

    def reload(self) -> None:
        """Give later requests the key that the file holds now. Those in flight hold on to their own `Serving`."""
        try:
            new, old = self._read_again(), self.serving
            # Continuous batching has compiled its step for these settings, and the tokenizer was checked at the start.
            if (new.settings(), new.tokenizer) != (old.settings(), old.tokenizer):
                raise ValueError(
                    "The saved detector now has other settings or another tokenizer, which needs a restart."
                )
        except Exception as error:
            cause = error if isinstance(error, ValueError | OSError) else type(error).__name__
            self._tell(f"Error: nothing was reloaded, and the old key stays in use. {cause}")
        else:
            self.serving = new
            self._tell(
                "Reloaded the key. " + ("It has not changed." if new == old else "New requests get the new one.")
            )
