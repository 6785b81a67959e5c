"""A marked server's metrics: its requests, and how many of a sample of its answers the detector finds.

Only counts leave it, and every label's values are fixed here. A customer's name is never one.
"""

import json
import logging
import os
import queue
import secrets
import threading
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from multiprocessing.sharedctypes import RawArray
from typing import Any, NamedTuple

import numpy as np
import torch

from hf_watermark.detection.key_set import KeyGroup
from hf_watermark.detection.pipeline import detect_ids
from hf_watermark.detection.replies import streams_of, texts_in
from hf_watermark.engines.serving import MARKED_OUTCOMES, Decision, Encode
from hf_watermark.generation.mark import Mark

logger = logging.getLogger(__name__)

PORT_VARIABLE, HOST_VARIABLE = "HF_WATERMARK_METRICS_PORT", "HF_WATERMARK_METRICS_HOST"
MOST_SAMPLED_BYTES = 2**20
_ONE_IN = 4
_MOST_WAITING = 32
_MOST_TOKENS = 2000

_TEMPERATURE_EDGES, _TEMPERATURES = (0.5, 1.0), ("below-0.5", "0.5-to-1", "1-or-more")
_LENGTH_EDGES, _LENGTHS = (50, 100, 200, 400), ("below-50", "50-to-99", "100-to-199", "200-to-399", "400-or-more")
_OF_ANSWERS = {"outcome": MARKED_OUTCOMES, "tokens": _LENGTHS}
_REQUESTS, _SAMPLED, _FOUND = (
    f"hf_watermark_{name}" for name in ("model_requests", "sampled_answers", "found_answers")
)
_METRICS: dict[str, tuple[str, dict[str, tuple[str, ...]]]] = {
    _REQUESTS: (
        "Requests to generate.",
        {
            "outcome": (*MARKED_OUTCOMES, "exempt", "greedy-unmarked", "refused", "failed"),
            "temperature": ("greedy", *_TEMPERATURES, "unknown"),
        },
    ),
    _SAMPLED: ("Finished answers that the detector has checked.", _OF_ANSWERS),
    _FOUND: ("Checked answers in which it found the mark.", _OF_ANSWERS),
}
_SERIES = [(name, *values) for name, (_, labels) in _METRICS.items() for values in product(*labels.values())]


class MetricsAddress(NamedTuple):
    host: str
    port: int

    @classmethod
    def of(cls, host: str | None = None, port: int | None = None) -> "MetricsAddress | None":
        """The environment gives what the arguments do not. Without a port there are no metrics, and this is None."""
        if port is None and (text := os.environ.get(PORT_VARIABLE, "").strip()):
            if not text.isdecimal() or int(text) > 65535:
                raise ValueError(f"{PORT_VARIABLE} must be a port's number, such as 9090.")
            port = int(text)
        return None if port is None else cls(host or os.environ.get(HOST_VARIABLE, "").strip() or "127.0.0.1", port)


class Counts:
    """The counts of a server's API processes, in memory that they share. Each process writes a row of its own.

    prometheus_client's own counters would not do. With several processes, vLLM has them all written to one folder,
    which it shows on its public port. Any client could then watch whether its own answer was found.
    """

    def __init__(self, num_processes: int = 1) -> None:
        self._cells = RawArray("q", num_processes * len(_SERIES))

    def add(self, process: int, *series: str) -> None:
        self._cells[process * len(_SERIES) + _SERIES.index(series)] += 1

    def collect(self) -> Iterator[Any]:
        """Called by prometheus_client."""
        from prometheus_client.core import CounterMetricFamily

        families = {
            name: CounterMetricFamily(name, help, labels=list(labels)) for name, (help, labels) in _METRICS.items()
        }
        totals = np.array(self._cells).reshape(-1, len(_SERIES)).sum(0)
        for (name, *values), total in zip(_SERIES, totals.tolist(), strict=True):
            families[name].add_metric(values, total)
        yield from families.values()

    def serve(self, address: MetricsAddress) -> str:
        """Answer Prometheus from a thread. Return a line for the log."""
        from prometheus_client import CollectorRegistry, start_http_server

        registry = CollectorRegistry()
        registry.register(self)
        try:
            server, _ = start_http_server(address.port, address.host, registry)
        except OSError as error:
            raise ValueError(
                f"Cannot serve metrics on {address.host!r}, port {address.port}: {error.strerror}."
            ) from None
        host = f"[{address.host}]" if ":" in address.host else address.host
        return f"Metrics are on http://{host}:{server.server_port}/metrics. Keep customers away from them."


class Monitor:
    """Counts the requests of one API process, and checks its sample in a thread."""

    def __init__(self, counts: Counts, process: int = 0) -> None:
        self._counts, self._process = counts, process
        self._waiting: queue.Queue[tuple[str, Mark, bytes, Encode]] = queue.Queue(_MOST_WAITING)
        threading.Thread(target=self._check_for_ever, name="watermark-monitor", daemon=True).start()

    def draw_sample(self) -> bool:
        """Say whether to check the next answer. A client must not be able to tell which ones are."""
        return secrets.randbelow(_ONE_IN) == 0

    def count(self, outcome: str, decision: Decision | None) -> None:
        band = "unknown"
        if decision is not None:
            temperature, is_greedy, _ = decision.narrowing
            band = "greedy" if is_greedy else _TEMPERATURES[bisect_right(_TEMPERATURE_EDGES, temperature)]
        self._counts.add(self._process, _REQUESTS, outcome, band)

    def check_later(self, decision: Decision, body: bytes, encode: Encode) -> None:
        """Queue a reply's `body`. If the detector has fallen behind, the sample gets smaller and no request waits."""
        if decision.mark is not None:
            with suppress(queue.Full):
                self._waiting.put_nowait((decision.outcome, decision.mark, body, encode))

    def _check_for_ever(self) -> None:
        while True:
            try:
                self._check(*self._waiting.get())
            except Exception as error:
                # The error's message might quote the answer.
                logger.warning("The watermark's monitor could not check an answer (%s).", type(error).__name__)

    def _check(self, outcome: str, mark: Mark, body: bytes, encode: Encode) -> None:
        if not (text := answer_in(body)):
            return
        ids = torch.tensor([encode(text)[:_MOST_TOKENS]], dtype=torch.int64, device="cpu")
        is_found = detect_ids(KeyGroup.of(mark, tokenizer=None), ids, None, ids.device).is_watermarked
        band = _LENGTHS[bisect_right(_LENGTH_EDGES, ids.shape[1])]
        self._counts.add(self._process, _SAMPLED, outcome, band)
        if is_found:
            self._counts.add(self._process, _FOUND, outcome, band)


def answer_in(body: bytes) -> str:
    """Return the text of the first answer in a reply, streamed or not. A part that was cut off is passed over."""
    is_stream = not body.lstrip().startswith(b"{")
    objects = []
    for part in [line[5:] for line in body.splitlines() if line.startswith(b"data:")] if is_stream else [body]:
        with suppress(ValueError):
            objects.append(json.loads(part))
    # transformers leaves out a reason that is null, and its chunks of a completion then look like whole replies.
    for choice in (choice for reply in objects for choice in reply.get("choices") or ()):
        choice.setdefault("finish_reason", None)
    with suppress(ValueError, IndexError):
        return texts_in(streams_of(objects)[0].reply() if is_stream else objects[0])[0]
    return ""
