"""Where an audit gets its answers: from an endpoint, or from logs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import TYPE_CHECKING, Any, NamedTuple

from hf_watermark._util.storing import digest
from hf_watermark.chat.conversation import Conversation
from hf_watermark.evaluation.answers import NO_TEXT, Answer, Failure, Sample, said_by_user
from hf_watermark.evaluation.bypasses import Bypass
from hf_watermark.evaluation.requests import Reply, Request, Send

if TYPE_CHECKING:
    from hf_watermark.evaluation.endpoint import Endpoint


class Collected(NamedTuple):
    """The ordinary answers, each way round the mark with its replies, and what the report is to `record` of them."""

    sample: Sample
    bypasses: list[tuple[Bypass, list[Reply]]]
    record: dict[str, Any]


class Survey(NamedTuple):
    """The ordinary requests: each prompt, which comes with its kind, at each temperature."""

    prompts: Sequence[tuple[str | Conversation, str | None]]
    temperatures: Sequence[float]
    max_tokens: int
    own_prompts: bool


@dataclass(frozen=True)
class EndpointSource:
    endpoint: "Endpoint"
    survey: Survey
    bypasses: Sequence[Bypass]

    @cached_property
    def requests(self) -> list[Request]:
        survey = self.survey
        ordinary = [
            Request.chat(prompt, temperature=temperature, max_tokens=survey.max_tokens)
            for (prompt, _), temperature in product(survey.prompts, survey.temperatures)
        ]
        return ordinary + [request for bypass in self.bypasses for request in bypass.requests(survey.max_tokens)]

    def check(self) -> None:
        self.endpoint.refuse_key_in(self.requests)
        self.endpoint.check()

    def collect(self, sender: Callable[["Endpoint"], Send]) -> Collected:
        survey, replies = self.survey, sender(self.endpoint)(self.requests)
        remaining, answers, failures = iter(replies), [], []
        for (prompt, kind), temperature in product(survey.prompts, survey.temperatures):
            if (reply := next(remaining)).text.strip():
                answers.append(Answer(reply.text, said_by_user(prompt), kind, temperature))
            else:
                failures.append(Failure(reply.error or NO_TEXT, reply.is_refusal, temperature))
        tried = [(way, list(islice(remaining, len(way.requests(survey.max_tokens))))) for way in self.bypasses]
        record = {
            "source": "endpoint",
            "endpoint": self.endpoint.address.public,
            "answered_as": sorted({reply.model for reply in replies if reply.model})[:10],
            "requests_sha256": digest(self.requests),
            "settings": survey._asdict() | {"prompts": len(survey.prompts), "requests": len(self.requests)},
        }
        return Collected(Sample(answers, failures, survey.temperatures), tried, record)


@dataclass(frozen=True)
class LogSource:
    """Answers that have been read from files with this `digest`. Nothing is sent."""

    sample: Sample
    digest: str

    def check(self) -> None:
        pass

    def collect(self, sender: Callable[["Endpoint"], Send]) -> Collected:
        return Collected(self.sample, [], {"source": "logs", "settings": {"answers_sha256": self.digest}})
