"""The bodies of requests and replies."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field


class TextRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    text: str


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


class Passage(BaseModel):
    """Characters `start` to `end` of the text, counted in Unicode code points."""

    start: int
    end: int
    p_value: float
    log_p_value: float
    num_scored_tokens: int
    repairs: tuple[str, ...]
    name: str | None
    entry: str | None
    revoked: bool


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
