"""Prometheus metrics. Every label has a few values that are fixed here or by the operator, and none that was sent."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter("hf_watermark_requests", "Requests to detect.", ["status"], registry=registry)
        self.verdicts = Counter("hf_watermark_verdicts", "Verdicts.", ["audience", "is_watermarked"], registry=registry)
        self.by_token = Counter(
            "hf_watermark_token_texts", "Texts, by the name of the token.", ["token"], registry=registry
        )
        self.seconds = Histogram("hf_watermark_request_seconds", "Time to a verdict.", registry=registry)
        self.batches = Histogram(
            "hf_watermark_batch_size", "Texts scored together.", buckets=[1, 2, 4, 8, 16, 32, 64], registry=registry
        )
        self.queued = Gauge("hf_watermark_queued_requests", "Requests let in and not answered.", registry=registry)

    def text(self) -> bytes:
        return generate_latest(self._registry)
