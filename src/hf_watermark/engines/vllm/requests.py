"""A request's way from vLLM's frontend, which checks it, to its workers, which run in other processes.

The frontend writes a *ticket* into the request's extra arguments: the customer's name, and a MAC of it under the key
and the settings. Clients can write there too, but cannot make the MAC. So a worker knows that the name is the
gateway's, and that the frontend has the same key as itself. No key travels.
"""

import hmac
import os
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

from vllm.logger import init_logger

from hf_watermark.detection.config import near_ties_in_environment
from hf_watermark.detection.saved import find
from hf_watermark.engines.middleware import current_request
from hf_watermark.engines.monitor import MetricsAddress
from hf_watermark.engines.serving import Customers, Decision, Serving, default_policy
from hf_watermark.generation import greedy, pacing
from hf_watermark.generation.batch import Plan
from hf_watermark.generation.greedy import Narrowing

DETECTOR_VARIABLE, GREEDY_VARIABLE = "HF_WATERMARK_DETECTOR", "HF_WATERMARK_GREEDY"
# vLLM's sampling settings, in the order in which it applies them.
SETTINGS = ("temperature", "min_p", "top_k", "top_p")
_TICKET = "hf_watermark"
_ADD_THE_MIDDLEWARE = "Serve with `vllm serve --middleware hf_watermark.engines.vllm.WatermarkMiddleware`."

# vLLM shows only the loggers under its own name.
logger = init_logger("vllm.hf_watermark")


def settings_of(params: Any) -> dict[str, Any]:
    return {name: getattr(params, name) for name in SETTINGS}


def check_in_frontend(params: Any) -> None:
    """Refuse the `SamplingParams` of a request that would get unmarked text, and give any other its ticket."""
    if (request := current_request()) is not None:
        with request.refusing():
            if (decision := request.decide(settings_of(params))).mark is not None:
                _refuse_beams(params)
            if decision.near_ties:
                pacing.check_end_tokens(params.all_stop_token_ids)
        add_ticket(params, request.serving, request.customer)
        return
    if Customers.of() is not None:
        raise ValueError(
            f"This request has not come through the middleware that names its customer. {_ADD_THE_MIDDLEWARE}"
        )
    if MetricsAddress.of() is not None:
        raise ValueError(f"The watermark's metrics count only requests from its middleware. {_ADD_THE_MIDDLEWARE}")
    _refuse_beams(params)
    greedy.refuse_if(Narrowing.of_settings(settings_of(params)).is_greedy and _greedy_policy() == "raise")
    (params.extra_args or {}).pop(_TICKET, None)


def add_ticket(params: Any, serving: Serving, customer: str | None) -> None:
    """This replaces whatever the client has written under the ticket's name."""
    ticket = [customer or "", serving.fingerprint(customer or "")]
    params.extra_args = {**(params.extra_args or {}), _TICKET: ticket}


def decide_in_worker(serving: Serving, params: Any) -> tuple[Decision, bool]:
    """Return what to do with a request, and whether it may be served. An error here would stop the engine."""
    ticket, customer = (params.extra_args or {}).get(_TICKET), None
    is_admitted = ticket is None and serving.customers is None
    with suppress(TypeError, ValueError):
        name, mac = ticket  # type: ignore[misc]
        if isinstance(name, str) and hmac.compare_digest(mac, serving.fingerprint(name)):
            is_admitted, customer = True, name or None
    # A greedy request that has bypassed the frontend's refusal is paced, and so still marked.
    lenient = replace(serving, greedy="sample" if serving.greedy == "raise" else serving.greedy)
    if customer is None:
        lenient = replace(lenient, customers=None)
    return lenient.decide(customer, settings_of(params)), is_admitted


def plan_of(decision: Decision, params: Any, prompt_length: int) -> Plan | None:
    if decision.mark is None or not decision.near_ties:
        return None
    return pacing.plan_of(
        decision.mark.options,
        decision.near_ties,
        is_greedy=decision.narrowing.is_greedy,
        answer_start=prompt_length,
        max_new_tokens=params.max_tokens,
        end_tokens=params.all_stop_token_ids,
    )


def _refuse_beams(params: Any) -> None:
    """vLLM runs a beam search as many requests of one token, and picks from their log-probabilities."""
    wants_scores = params.logprobs is not None or params.logprob_token_ids
    if params.watermarking is False and params.max_tokens == 1 and not params.detokenize and wants_scores:
        raise ValueError("Beam search does not sample, so it cannot carry the watermark. Leave out use_beam_search.")


def _greedy_policy() -> str:
    """Without the middleware, the frontend does not load the key."""
    if stated := os.environ.get(GREEDY_VARIABLE):
        return stated
    detector = os.environ.get(DETECTOR_VARIABLE)
    has_near_ties = "near_ties" in near_ties_in_environment() or bool(detector and _saves_near_ties(detector))
    return default_policy(has_near_ties=has_near_ties)


@cache
def _saves_near_ties(detector: str) -> bool:
    return find(detector, None, None, {}).settings.watermark.near_ties is not None
