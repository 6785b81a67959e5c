"""What an ordinary client can send to get round the mark."""

import json
from typing import Any, NamedTuple

from hf_watermark.evaluation.prompts import REQUESTS_BY_KIND
from hf_watermark.evaluation.requests import Request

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
