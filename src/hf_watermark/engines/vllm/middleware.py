"""Starts our middleware in an API process of `vllm serve`, once the engine behind it has shown that it heeds it."""

import secrets
from dataclasses import replace
from functools import partial
from typing import Any

from starlette.types import ASGIApp, Receive, Scope, Send
from vllm import SamplingParams
from vllm.exceptions import GenerationError

from hf_watermark.engines.middleware import Middleware, ServedRequest, required_request
from hf_watermark.engines.monitor import Counts, MetricsAddress, Monitor
from hf_watermark.engines.serving import Encode, Serving
from hf_watermark.engines.vllm.requests import logger
from hf_watermark.engines.vllm.startup import read_serving
from hf_watermark.engines.vllm_plugin import ignore_hangups_aloud
from hf_watermark.generation import self_test
from hf_watermark.watermark import watermark_of


class WatermarkMiddleware:
    """Gives each customer of `vllm serve` a key, adds `X-Watermark` to each reply, and serves the metrics.

    It needs `WatermarkProcessor` in the engine, and reads the same variables. It also reads
    `HF_WATERMARK_METRICS_PORT` and `HF_WATERMARK_METRICS_HOST`.

    Args:
        app: vLLM's application, which passes itself.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._middleware: Middleware | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "lifespan":
            if self._middleware is None:
                raise RuntimeError("The watermark's middleware has not been started, so no request is served.")
            return await self._middleware(scope, receive, send)
        try:
            self._middleware = await _started(self._app, scope["app"].state.engine_client)
        except Exception as error:
            # uvicorn would take an exception for a lack of support, and go on.
            await receive()
            return await send({"type": "lifespan.startup.failed", "message": str(error)})
        return await self._app(scope, receive, send)


async def _started(app: ASGIApp, engine: Any) -> Middleware:
    ignore_hangups_aloud()
    serving, parallel = read_serving(engine.vllm_config), engine.vllm_config.parallel_config
    for rank in range(
        parallel.data_parallel_size_local if parallel.local_engines_only else parallel.data_parallel_size
    ):
        await _check_engine(engine, rank, serving)
    monitor = None
    if (address := MetricsAddress.of()) is not None:
        counts = Counts()
        # vLLM's API processes share no memory that we could reach, so each has a port of its own.
        offset = max(parallel._api_process_rank, 0) if address.port else 0  # noqa: SLF001
        logger.info("%s", counts.serve(address._replace(port=address.port + offset)))
        monitor = Monitor(counts)
    encode = engine.tokenizer and partial(engine.tokenizer.encode, add_special_tokens=False)
    return Middleware(partial(_with_tokenizer, app, encode), lambda: serving, monitor)


async def _with_tokenizer(app: ASGIApp, encode: Encode | None, scope: Scope, receive: Receive, send: Send) -> None:
    if encode is not None:
        required_request().use_tokenizer(encode)
    await app(scope, receive, send)


async def _check_engine(engine: Any, rank: int, serving: Serving) -> None:
    """An engine must stop a request whose ticket is of another key, and serve one whose ticket is of its own."""
    if await _is_served(engine, rank, replace(serving, watermark=watermark_of(self_test.mark_like(serving.mark)))):
        raise ValueError(
            "The engine does not heed the watermark's middleware, so its text might be unmarked. Add "
            "--logits-processors hf_watermark.engines.vllm:WatermarkProcessor. If that is there, this version of vLLM "
            "has changed how it passes requests on."
        )
    if not await _is_served(engine, rank, serving):
        raise ValueError(
            f"The watermark's key or settings in the engine of data-parallel rank {rank} differ from the frontend's. "
            "Give every node the same key, saved detector and HF_WATERMARK_ variables."
        )


async def _is_served(engine: Any, rank: int, serving: Serving) -> bool:
    prompt, name = {"type": "token", "prompt_token_ids": [1]}, f"watermark-check-{secrets.token_hex(8)}"
    with ServedRequest(serving, name).as_current():
        answers = engine.generate(prompt, SamplingParams(max_tokens=1, detokenize=False), name, data_parallel_rank=rank)
        try:
            return any([answer.outputs[0].token_ids async for answer in answers])
        except GenerationError:
            return False
