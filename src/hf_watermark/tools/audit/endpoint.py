"""Sends requests to an OpenAI-compatible endpoint, and to no other address. Needs the `audit` extra."""

import logging
import os
import re
import ssl
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import openai

from hf_watermark._util.redaction import one_line
from hf_watermark._util.storing import digest
from hf_watermark.detection.replies import streams_of, texts_in
from hf_watermark.tools.audit.requests import Journal, Reply, Request, Secrets

logger = logging.getLogger(__name__)

_NAMES_A_SECRET = re.compile("key|token|secret|auth|pass|sig|code|cookie", re.I)
_REFUSALS = (400, 403, 404, 405, 413, 415, 422, 501)
_ATTEMPTS, _ATTEMPTS_AFTER_429 = 3, 8
_FIRST_DELAY, _LONG_PAUSE, _LONGEST_WAIT = 0.5, 10, 600
# After this many failures in a row, a short request shows whether the endpoint is still there.
_FAILURES_BEFORE_A_CHECK = 8
_TIMEOUT = openai.Timeout(600, connect=5)
# A server may load its model on the first request.
_TIMEOUT_OF_CHECK = openai.Timeout(120, connect=5)


@dataclass(frozen=True)
class EndpointAddress:
    """Where an endpoint is. Only `public` may be shown: it lacks the URL's user, password and query."""

    public: str
    url: str = field(repr=False)
    query: dict[str, str] = field(repr=False)
    api_key: str = field(repr=False)
    secrets: list[str] = field(repr=False)
    option: str
    key_variable: str

    @classmethod
    def of(cls, url: str, option: str, key_variable: str) -> "EndpointAddress":
        try:
            parts = urlsplit(url.strip())
            is_sound = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
        except ValueError:
            is_sound = False
        # An @ after the host is part of a password with a slash in it, which would then be taken for the host.
        if not is_sound or "@" in parts.path + parts.fragment or not url.strip().isprintable():
            raise ValueError(f"{option} must be a URL such as http://localhost:8000/v1.")
        api_key = os.environ.get(key_variable, "").strip()
        if not (api_key.isascii() and api_key.isprintable()):
            raise ValueError(f"{key_variable} holds a character that no API key has.")
        query = dict(parse_qsl(parts.query))
        named = [*query.items(), *_custom_headers().items()]
        tokens = [value.split()[-1] for name, value in named if value.split() and _NAMES_A_SECRET.search(name)]
        secrets = [api_key, unquote(parts.password or parts.username or ""), *tokens]
        bare = parts._replace(query="", fragment="", path=parts.path.rstrip("/"))
        public = bare._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        return cls(public, bare.geturl(), query, api_key, secrets, option, key_variable)


class Endpoint:
    """A model at an address. Answers go into the `journal`, and a request that is there is not sent again."""

    def __init__(
        self,
        address: EndpointAddress,
        model: str | None,
        secrets: Secrets,
        journal: Journal,
        concurrency: int,
        fallback_model: str | None = None,
    ) -> None:
        """Send nothing, unless `model` is None. It is then the only one that the endpoint lists, or the fallback."""
        self.address, self._secrets, self._journal, self._concurrency = address, secrets, journal, concurrency
        secrets.refuse_key_in([address.url, address.query, address.api_key, model], f"{address.option} or its API key")
        # A redirect or a proxy from the environment would take requests to an address that the user did not give.
        http = openai.DefaultHttpxClient(follow_redirects=False, trust_env=False, verify=ssl.create_default_context())
        with _environment_of(address):
            secrets.refuse_key_in(os.environ.get("OPENAI_CUSTOM_HEADERS"), "OPENAI_CUSTOM_HEADERS")
            # The client's own retries would pause only the thread that was told to wait, so `_reply` does them.
            self._client = openai.OpenAI(
                base_url=address.url,
                api_key=address.api_key or "none",
                default_query=address.query,
                default_headers=_custom_headers(),
                http_client=http,
                max_retries=0,
            )
        self._stopping, self._resume_at = threading.Event(), 0.0
        self.model = model
        if not model:
            self.model = self._only_model() or fallback_model
        if not self.model:
            raise ValueError(f"{address.public} does not list exactly one model. Name one with --rewriter-model.")

    def check(self, attempts: int = 1) -> None:
        """Ask for one token, and raise a `ValueError` of one line if that fails."""
        # A marked server may refuse a cold request.
        hello = Request.chat("Hello", max_tokens=1, temperature=1.0)
        with self._explaining():
            self._with_retries(hello, _TIMEOUT_OF_CHECK, attempts)

    def ask_now(self, requests: Sequence[Request]) -> list[Reply]:
        """Return replies that show how the endpoint behaves now. The journal plays no part, and a failure raises."""
        with self._explaining():
            return [self._with_retries(request, _TIMEOUT, _ATTEMPTS) for request in requests]

    def refuse_key_in(self, requests: Sequence[Request]) -> None:
        self._secrets.refuse_key_in([request.body for request in requests], "A prompt")

    def num_unanswered(self, requests: Sequence[Request]) -> int:
        return sum(name not in self._journal for name in self._names(requests))

    def send(self, requests: Sequence[Request], advance: Callable[[int], Any] = lambda done: None) -> list[Reply]:
        """Return each request's reply. Raise a `ValueError` if the endpoint has stopped answering."""
        self.refuse_key_in(requests)
        names = self._names(requests)
        replies = {name: Reply(*self._journal.get(name)) for name in names if name in self._journal}
        pool, failures_in_a_row = ThreadPoolExecutor(self._concurrency), 0
        try:
            unanswered = ((name, request) for name, request in zip(names, requests, strict=True) if name not in replies)
            futures = {pool.submit(self._reply, name, request): name for name, request in unanswered}
            for future in as_completed(futures):
                replies[futures[future]] = reply = future.result()
                failures_in_a_row = failures_in_a_row + 1 if reply.error and not reply.is_refusal else 0
                if failures_in_a_row == _FAILURES_BEFORE_A_CHECK:
                    self.check(_ATTEMPTS)
                    failures_in_a_row = 0
                advance(1)
        except BaseException:
            self._stopping.set()
            logger.info("Stopping after the requests under way. Run the same command again to go on from there.")
            raise
        finally:
            # Requests under way are paid for, so their answers are awaited and kept.
            pool.shutdown(cancel_futures=True)
        return [replies[name] for name in names]

    def _names(self, requests: Sequence[Request]) -> list[str]:
        """Equal requests are numbered, since each is to get an answer of its own."""
        names, seen = [], Counter[str]()
        for request in requests:
            name = digest([self.address.public, self.model, *request])
            seen[name] += 1
            names.append(f"{name}/{seen[name]}")
        return names

    def _reply(self, name: str, request: Request) -> Reply:
        try:
            reply = self._with_retries(request, _TIMEOUT, _ATTEMPTS)
        except openai.AuthenticationError as error:
            raise ValueError(self._explanation(error)) from None
        except _NoAnswer as error:
            return Reply([], error=str(error))
        except openai.APIError as error:
            return Reply([], error=self._reason(error), is_refusal=_status_of(error) in _REFUSALS)
        self._journal.add(name, reply)
        return reply

    def _with_retries(self, request: Request, timeout: openai.Timeout, attempts: int) -> Reply:
        errors = throttled = 0
        while True:
            while (pause := self._resume_at - time.monotonic()) > 0 and not self._stopping.wait(pause):
                pass
            if self._stopping.is_set():
                raise _NoAnswer("The audit was stopped.")
            try:
                return self._ask(request, timeout)
            except (openai.APIStatusError, openai.APIConnectionError) as error:
                status = _status_of(error)
                throttled, errors = throttled + (status == 429), errors + (status != 429)
                # After a timeout the answer may still be written, and charged for.
                is_passing = status in (408, 429, 500, 502, 503, 504) or type(error) is openai.APIConnectionError
                if not is_passing or errors == attempts or throttled == _ATTEMPTS_AFTER_429:
                    raise
                stated = _retry_after(error)
                delay = _FIRST_DELAY * 2 ** (errors + throttled - 1) if stated is None else stated
                if delay > _LONGEST_WAIT:
                    raise ValueError(f"{self.address.public} asks to wait {delay / 60:.0f} minutes.") from None
                if delay >= _LONG_PAUSE:
                    logger.info("Waiting %.0f seconds, after status %s from %s.", delay, status, self.address.public)
                if status == 429 or stated is not None:
                    self._resume_at = max(self._resume_at, time.monotonic() + delay)
                else:
                    self._stopping.wait(delay)

    def _ask(self, request: Request, timeout: openai.Timeout) -> Reply:
        """Replies are read as plain JSON, since servers differ in the fields that they leave out."""
        body, post = {"model": self.model, **request.body}, self._client.post
        call: dict[str, Any] = {"body": body, "cast_to": object, "options": {"timeout": timeout}}
        try:
            if body.get("stream"):
                with post(request.route, stream=True, stream_cls=openai.Stream[object], **call) as chunks:
                    reply = streams_of(chunks)[0].reply()
            else:
                reply = post(request.route, **call)
            texts = texts_in(reply)
        except openai.APIError:
            raise
        except Exception:  # The body may be anything, and a stream may break off with an error of the HTTP library.
            raise _NoAnswer("The reply was cut off, or is not one of the OpenAI API.") from None
        return Reply(list(map(self._secrets.hidden, texts)), self._secrets.hidden(str(reply.get("model") or "")[:200]))

    def _only_model(self) -> str | None:
        with self._explaining(), suppress(openai.NotFoundError, ValueError, LookupError, TypeError):
            listed: Any = self._client.get("/models", cast_to=object, options={"timeout": _TIMEOUT_OF_CHECK})
            (only,) = listed["data"]
            return str(only["id"])
        return None

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (openai.APIError, _NoAnswer) as error:
            raise ValueError(self._explanation(error)) from None

    def _explanation(self, error: Exception) -> str:
        address, option, status = self.address.public, self.address.option, _status_of(error)
        if status in (401, 403):
            # The server's own words may quote a part of the key.
            fault = "refuses the API key in" if self.address.api_key else "wants an API key. Set"
            return f"{address} {fault} {self.address.key_variable} (status {status})."
        if isinstance(error, openai.APIConnectionError):
            return f"Cannot reach {address}. Check {option}, and that the server is running. {self._reason(error)}"
        if isinstance(error, openai.APIStatusError) and error.response.is_redirect:
            return f"{address} redirects to another address, which is not followed. Give that address as {option}."
        if isinstance(error, _NoAnswer) or (status in (404, 405) and "model" not in str(error).lower()):
            return f"{address} is not an OpenAI-compatible endpoint. Check {option}, which usually ends in /v1."
        model = f" for the model {self.model!r}" if self.model else ""
        return f"{address} gives no answer{model}. {self._reason(error)}"

    def _reason(self, error: Exception) -> str:
        said: Any = getattr(error, "body", None) or error.__cause__ or error
        while isinstance(said, dict) and (inner := said.get("message") or said.get("detail") or said.get("error")):
            said = inner
        words = " ".join(self._secrets.hidden(str(said), in_error=True).split())
        status = _status_of(error)
        return one_line((f"Status {status}: " if status else "") + words[:200] + "…" * (len(words) > 200))


class _NoAnswer(Exception):
    pass


def _custom_headers() -> dict[str, str]:
    """Only newer versions of the client read this variable themselves. Older ones would leave the headers out."""
    lines = (line.partition(":") for line in os.environ.get("OPENAI_CUSTOM_HEADERS", "").splitlines())
    return {name.strip(): value.strip() for name, colon, value in lines if colon}


@contextmanager
def _environment_of(address: EndpointAddress) -> Iterator[None]:
    """The client reads headers and an organisation from the environment. They are the audited endpoint's alone."""
    is_audited = address.key_variable == "OPENAI_API_KEY"
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith("OPENAI_") and not is_audited}
    try:
        yield
    finally:
        os.environ.update(hidden)


def _status_of(error: Exception) -> int | None:
    """An error inside a stream has no status of its own, but may state one as its code."""
    status = getattr(error, "status_code", None) or getattr(error, "code", None)
    return int(str(status)) if str(status).isdecimal() else None


def _retry_after(error: Exception) -> float | None:
    """Return the seconds that the header gives, as a number or as a date."""
    value = error.response.headers.get("retry-after", "") if isinstance(error, openai.APIStatusError) else ""
    if re.fullmatch(r"\d+(\.\d*)?", value):
        return float(value)
    with suppress(ValueError, TypeError, OverflowError):
        return max(parsedate_to_datetime(value).timestamp() - time.time(), 0.0)
    return None
