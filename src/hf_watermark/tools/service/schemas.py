"""The bodies of requests and replies."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from hf_watermark.detection.results import Span
from hf_watermark.tools.service.access import MAX_TEXTS

_Prompt = str | list[dict[str, Any]] | None


class TextRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    text: str
    prompt: Annotated[_Prompt, Field(description="What the text answers. Only a helper model reads it.")] = None


class BatchRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    texts: Annotated[list[Any], Field(min_length=1, max_length=MAX_TEXTS)]


class ReceiptRequest(BaseModel):
    """A receipt, with the text or the file that it is for."""

    model_config = ConfigDict(extra="forbid", val_json_bytes="base64")

    receipt: str
    content: Annotated[bytes, Field(description="The file, or the text as UTF-8, in Base64.")]
    name: Annotated[str, Field(description="The file's name, which may be needed to read it again.")] = ""


class ReceiptResult(BaseModel):
    is_valid: bool
    verdict: Annotated[str, Field(description="In words.")]
    warning: Annotated[str | None, Field(description="The verdict's words on a key that is, or may be, revoked.")]


class Info(BaseModel):
    provider: Annotated[str | None, Field(description="Whose watermark this service checks. It knows no other.")]
    issuer: str
    version: str
    alpha: float
    limits: dict[str, int | float]
    formats: Annotated[list[str], Field(description="The extensions of the files that are read, besides text.")]


class Problem(BaseModel):
    detail: str


class Health(BaseModel):
    status: str


class PublicResult(BaseModel):
    """What the public gets."""

    model_config = ConfigDict(extra="forbid")

    is_watermarked: bool
    verdict: Annotated[str, Field(description="In words. The first sentence is the headline.")]
    receipt: Annotated[str, Field(description="A JWT, signed by a key of /.well-known/jwks.json.")]
    revoked: Annotated[bool, Field(description="The mark was found under a leaked key, so anyone could forge it.")]
    too_short: Annotated[bool, Field(description="Nothing was found, but there is too little text to tell.")]
    notes: Annotated[tuple[str, ...], Field(description="How a file was read, and what of it was not.")]
    provider: Annotated[str | None, Field(description="Whose watermark was looked for.")]
    warning: Annotated[str | None, Field(description="The verdict's words on a revoked key.")]


@dataclass(frozen=True)
class Passage(Span):
    """Characters `start` to `end` of the text, counted in Unicode code points."""


class FilePart(BaseModel):
    """One text of a file, such as an attachment, at characters `start` to `end` of the extracted text."""

    name: str
    start: int
    end: int
    is_watermarked: bool


class ExpertResult(PublicResult):
    """What holders of a token get."""

    p_value: Annotated[float, Field(description="For the whole text and its passages together.")]
    log_p_value: float
    num_scored_tokens: int
    spans: list[Passage]
    repairs: tuple[str, ...]
    name: Annotated[str | None, Field(description="The keyring's key with the most evidence, if any is flagged.")]
    extracted_text: Annotated[str | None, Field(description="For an upload, the text that `spans` count in.")]
    entry: Annotated[str | None, Field(description="The keyring file's entry that holds that key.")]
    parts: list[FilePart]


class FailedText(BaseModel):
    """Stands for the result of a text that was not checked."""

    error: str
    status: Annotated[int, Field(description="The HTTP status that the text would have got alone.")]


class BatchResult(BaseModel):
    results: list[ExpertResult | FailedText]
