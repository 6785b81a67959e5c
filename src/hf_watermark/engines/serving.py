"""What a server marks with, and what it does with one request. Every engine's adapter asks `Serving.decide`."""

import hmac
import json
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from hf_watermark.detection.config import DetectorConfig
from hf_watermark.detection.text.splitters import OTHER_TOKENIZER, splitter_of, tokenizer_digest
from hf_watermark.generation import greedy
from hf_watermark.generation.greedy import Narrowing, Treatment
from hf_watermark.generation.mark import Mark, derived_mark, mark_of
from hf_watermark.keys import GivenKey, Secret, checked_name
from hf_watermark.watermark import Watermark, watermark_of

Outcome = Treatment | Literal["exempt"]
# These outcomes are told to the client by name, and their answers are checked by the monitor.
MARKED_OUTCOMES = ("marked", "near-ties", "weak")
Encode = Callable[[str], Sequence[int]]

DERIVE_HEADER_VARIABLE, EXEMPT_VARIABLE = "HF_WATERMARK_DERIVE_HEADER", "HF_WATERMARK_EXEMPT"
_LONGEST_NAME = 256
_ONE_TOKEN = {"temperature": 1.0, "top_k": 1}
_HEADER_NAME = re.compile(r"[A-Za-z0-9_.-]+")
# The detector's tokenizer and a GGUF file's are compared on this text.
_SAMPLE = "A text to split: the lighthouse keeper, aged 73, couldn't find his well-worn map of Île-de-France."


def default_policy(*, has_near_ties: bool) -> str:
    """A server refuses greedy requests, unless near-ties are on."""
    return "sample" if has_near_ties else "raise"


@dataclass(frozen=True)
class Customers:
    """The `header` that names each request's customer, and the names of those who are `exempt` from the mark."""

    header: str
    exempt: frozenset[str]

    @classmethod
    def of(cls, header: str | None = None, exempt: Iterable[str] = ()) -> "Customers | None":
        """The environment gives what the arguments do not. Without a header, one key serves all and this is None."""
        header = os.environ.get(DERIVE_HEADER_VARIABLE, "").strip() or None if header is None else header
        names = list(exempt) or list(filter(str.strip, os.environ.get(EXEMPT_VARIABLE, "").split(",")))
        if header is None:
            if names:
                raise ValueError(
                    "An exemption needs the header that names the customer. Give --derive-header, or set "
                    f"{DERIVE_HEADER_VARIABLE}."
                )
            return None
        if not _HEADER_NAME.fullmatch(header):
            raise ValueError("The header that names the customer must be given by its name alone, such as X-Tenant.")
        return cls(header, frozenset(_checked_name(os.fsencode(name), "An exempt name") for name in names))

    def name_in(self, headers: Iterable[tuple[bytes, bytes]]) -> str:
        """Return the customer that a request's headers name.

        Raises:
            ValueError: unless they name exactly one.
        """
        values = [value for name, value in headers if name.lower() == self.header.lower().encode()]
        if len(values) != 1:
            fault = "is repeated" if values else "is missing"
            raise ValueError(f"The header {self.header} {fault}. The gateway must set it to the customer's name, once.")
        return _checked_name(values[0], f"The header {self.header}")


def _checked_name(value: bytes, what: str) -> str:
    value = value.strip(b" \t")
    if not 0 < len(value) <= _LONGEST_NAME:
        raise ValueError(f"{what} must hold from 1 to {_LONGEST_NAME} bytes.")
    if b"," in value:
        raise ValueError(f"{what} must hold one name and no comma, which is how proxies join a repeated header.")
    try:
        name = value.decode()
    except UnicodeDecodeError:
        raise ValueError(f"{what} must be UTF-8 text.") from None
    if re.search(r"[\x00-\x1f\x7f-\x9f]", name):
        raise ValueError(f"{what} must not hold a control character.")
    return checked_name(name)


class Decision(NamedTuple):
    """What to do with one request.

    Attributes:
        mark: the customer's, or None if they are exempt.
        near_ties: the ratio with which it is paced, or 0.
        changes: the sampling settings to replace. With them, a greedy request is one that samples from one token.
    """

    outcome: Outcome
    mark: Mark | None
    narrowing: Narrowing
    near_ties: float
    changes: dict[str, Any]


class SavedTokenizer(NamedTuple):
    digest: str
    sample_ids: list[int]


@dataclass(frozen=True)
class Serving:
    """A server's key and settings. A pickle of this holds the key.

    Attributes:
        tokenizer: the saved detector's, if there is one.
        parent_key: the key as it was given, from which the `customers`' keys are derived.
    """

    watermark: Watermark
    greedy: str
    tokenizer: SavedTokenizer | None = None
    customers: Customers | None = None
    parent_key: Secret | None = None

    @classmethod
    def of(
        cls, config: DetectorConfig, key: GivenKey, policy: str | None, customers: Customers | None = None
    ) -> "Serving":
        if policy:
            greedy.outcome(policy)
        (mark,), tokenizer = config.with_environment().marks([key])
        policy = policy or default_policy(has_near_ties=mark.options.near_ties is not None)
        if tokenizer is not None:
            sample_ids = splitter_of(tokenizer).prompt_ids(_SAMPLE, add_special_tokens=False)
            tokenizer = SavedTokenizer(tokenizer_digest(tokenizer), sample_ids)
        if customers is None:
            return cls(watermark_of(mark), policy, tokenizer)
        derived_mark(bytes(key), [], mark.options)  # Another format is refused now, and not at the first request.
        return cls(watermark_of(mark), policy, tokenizer, customers, Secret(bytes(key)))

    @property
    def mark(self) -> Mark:
        return mark_of(self.watermark)

    def __str__(self) -> str:
        sentences = [f"Marking with {self.watermark!r}."]
        sentences.append(f"Greedy requests {greedy.outcome(self.greedy)}.")
        if self.watermark.near_ties is None:
            sentences.append("Other cold requests get a weak mark, since near-ties are off.")
        else:
            sentences.append("Other cold requests are paced.")
        if self.watermark.near_ties is not None or self.greedy == "sample":
            sentences.append(f"Pacing changes what the model writes after {self.watermark.grace_tokens} tokens.")
        if advice := greedy.advice_on_near_ties(self.mark.options):
            sentences.append(advice)
        if self.customers is not None:
            sentences.append(f"Each request's key is derived from its header {self.customers.header}.")
            if self.customers.exempt:
                sentences.append(f"These customers get UNMARKED text: {', '.join(sorted(self.customers.exempt))}.")
        return " ".join(sentences)

    def decide(self, customer: str | None, settings: Mapping[str, Any]) -> Decision:
        """Judge a request by its `customer` and by its sampling `settings`, merged with the model's defaults.

        Raises:
            ValueError: if it is to be refused.
        """
        mark, narrowing = self.mark, Narrowing.of_settings(settings)
        if self.customers is not None:
            if customer is None or self.parent_key is None:
                raise ValueError(f"This request names no customer in the header {self.customers.header}.")
            if customer in self.customers.exempt:
                return Decision("exempt", None, narrowing, 0.0, _ONE_TOKEN if narrowing.is_greedy else {})
            # Deriving takes microseconds, so no key is kept, and no number of names can fill the memory.
            mark = derived_mark(self.parent_key.reveal(), [customer], mark.options)
        treatment, near_ties = (
            narrowing.treatment(mark.options, self.greedy),
            narrowing.near_ties(mark.options, self.greedy),
        )
        return Decision(treatment, mark, narrowing, near_ties, _ONE_TOKEN if narrowing.is_greedy else {})

    def settings(self) -> dict[str, Any]:
        """Return everything but the key that decides which tokens a request gets."""
        of_customers = self.customers and [self.customers.header.lower(), sorted(self.customers.exempt)]
        return {**dict(self.watermark), "greedy": self.greedy, "customers": of_customers}

    def fingerprint(self, message: str = "") -> str:
        """Return a MAC of the settings and the `message`. Processes get the same one only if their keys agree."""
        signed = json.dumps(["hf-watermark/serving", self.settings(), message], sort_keys=True)
        return hmac.digest(self.mark.key.reveal(), signed.encode(), "sha256").hex()[:32]

    def check_tokenizer(self, of_model: Any) -> None:
        if self.tokenizer is not None and self.tokenizer.digest != tokenizer_digest(of_model):
            raise ValueError(OTHER_TOKENIZER)

    def check_encoding(self, encode: Encode) -> None:
        """The same, for a tokenizer that is not transformers'. Those may differ in how they begin a text."""
        if self.tokenizer is not None:
            expected = self.tokenizer.sample_ids[2:]
            if list(encode(_SAMPLE))[-len(expected) :] != expected:
                raise ValueError(OTHER_TOKENIZER)
