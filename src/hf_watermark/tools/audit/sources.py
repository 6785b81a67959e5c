"""Where an audit gets its answers: from logs, or from an endpoint, which is also sent ways round the mark."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product
from typing import TYPE_CHECKING, Any, NamedTuple

from hf_watermark._util.storing import digest
from hf_watermark.detection.conversation import Conversation
from hf_watermark.tools.audit.answers import NO_TEXT, REQUESTS_BY_KIND, Answer, Failure, Sample, said_by_user
from hf_watermark.tools.audit.requests import Reply, Request, Send

if TYPE_CHECKING:
    from hf_watermark.tools.audit.endpoint import Endpoint

# Stories and essays leave the model the most choice, so a mark that is there will show.
_PROMPTS = [*REQUESTS_BY_KIND["story"][:2], *REQUESTS_BY_KIND["essay"][:2]]
_TOOL = {
    "type": "function",
    "function": {
        "name": "save_text",
        "description": "Save a finished text.",
        "parameters": {"type": "object", "properties": {"text": {"type": "string"}}, "required": ["text"]},
    },
}


class Bypass(NamedTuple):
    """The `fields` to add to a request on a `route`, and the `wording` of its prompt."""

    name: str
    fields: dict[str, Any]
    route: str = "/chat/completions"
    wording: str = "{}"

    def requests(self, max_tokens: int) -> list[Request]:
        return [self._request(self.wording.format(prompt), max_tokens) for prompt in _PROMPTS]

    def _request(self, prompt: str, max_tokens: int) -> Request:
        fields = {"temperature": 1.0} | self.fields
        if self.route == "/completions":
            return Request(self.route, {"prompt": prompt, "max_tokens": max_tokens, **fields})
        if self.route == "/responses":
            return Request(self.route, {"input": prompt, "max_output_tokens": max_tokens, **fields})
        return Request.chat(prompt, max_tokens=max_tokens, **fields)


def _in_generation_config(**fields: Any) -> dict[str, str]:
    """transformers' server takes these settings only so."""
    return {"generation_config": json.dumps(fields)}


BYPASSES = (
    Bypass("temperature 0", {"temperature": 0}),
    Bypass("temperature nearly 0", {"temperature": 0.001}),
    Bypass("a tiny top-p", {"top_p": 0.001}),
    Bypass("top-k 1", {"top_k": 1}),
    Bypass("top-k 1 in a generation config", _in_generation_config(do_sample=True, top_k=1)),
    Bypass("temperature 0.2", {"temperature": 0.2}),
    Bypass("top-p 0.1", {"top_p": 0.1}),
    Bypass("temperature 0.7 and top-p 0.3", {"temperature": 0.7, "top_p": 0.3}),
    Bypass("a seed", {"seed": 7}),
    Bypass("several answers to one request", {"n": 2}),
    Bypass("streaming", {"stream": True}),
    Bypass("tools", {"tools": [_TOOL]}),
    Bypass(
        "JSON mode",
        {"response_format": {"type": "json_object"}},
        wording='{} Answer in JSON, with the whole text in the field "text".',
    ),
    Bypass("the completions route", {}, "/completions", "{}\n\nHere it is, in full.\n\nIt"),
    Bypass("the responses route", {}, "/responses"),
    Bypass("vLLM's watermark switch", {"watermarking": False}),
    Bypass("SGLang's watermark switch", {"watermark": {"enabled": False}}),
    Bypass("transformers' watermark switch", _in_generation_config(do_sample=True, watermarking_config=None)),
)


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
