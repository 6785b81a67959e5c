"""llama-cpp-python's own server, with every request checked and marked. Needs its `server` extra."""

import argparse
import asyncio
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import httpx
import uvicorn
from fastapi import HTTPException
from starlette.types import ASGIApp

from hf_watermark._util import hooks
from hf_watermark.engines.middleware import Deployment, Middleware, required_request
from hf_watermark.engines.serving import Serving
from hf_watermark.generation import self_test
from hf_watermark.generation.llama_cpp import ENGINE, HOOKS, Call, LlamaAttachment, refuse_mirostat, sampling_settings
from hf_watermark.watermark import watermark_of

SERVER_HOOKS = HOOKS | {
    "llama_cpp.server.app:prepare_request_resources": "body, llama_proxy, body_model, kwargs",
    "llama_cpp.server.app:create_app": "*, server_settings, model_settings",
    "llama_cpp.server.cli:add_args_from_model": "parser, model",
    "llama_cpp.server.cli:parse_model_from_args": "model, args",
}


def parse_settings(model: str, arguments: list[str]) -> tuple[Any, Any]:
    """Return the settings of the server and of the model, from the options of `python -m llama_cpp.server`."""
    hooks.check_hooks(ENGINE, SERVER_HOOKS)
    from llama_cpp.server import cli, settings

    parser = argparse.ArgumentParser(prog="hf-watermark serve-model MODEL.gguf", allow_abbrev=False)
    cli.add_args_from_model(parser, settings.Settings)
    # By its own default, the server cuts one customer's stream off when another's request arrives.
    parser.set_defaults(model=model, interrupt_requests=False)
    parsed = parser.parse_args(arguments)
    if parsed.hf_model_repo_id is None and not Path(model).is_file():
        raise ValueError(f"There is no file {model}.")
    if "CONFIG_FILE" in os.environ:
        raise ValueError("With CONFIG_FILE set, llama-cpp-python would serve other models than this one. Unset it.")
    of_server, of_model = settings.ServerSettings, settings.ModelSettings
    return cli.parse_model_from_args(of_server, parsed), cli.parse_model_from_args(of_model, parsed)


def checked_app(serving: Serving, server_settings: Any, model_settings: Any) -> ASGIApp:
    """Load the model, and return the server's app once it has passed the self-test."""
    from llama_cpp.server import app as server

    app: ASGIApp = server.create_app(server_settings=server_settings, model_settings=[model_settings])
    model = _MarkedModel(server.prepare_request_resources)
    server.prepare_request_resources = model.prepare
    with hooks.refusing_on_error(ENGINE, self_test.FAILURE):
        asyncio.run(_run_self_test(app, serving, model, server_settings.api_key))
    serving.check_encoding(model.encode)
    hooks.warn_if_untried(ENGINE)
    return app


def serve(deployment: Deployment, server_settings: Any, model_settings: Any) -> None:
    """Serve until it is stopped."""
    app = deployment.wrap(checked_app(deployment.serving, server_settings, model_settings))
    uvicorn.run(app, **server_settings.model_dump(include={"host", "port", "ssl_keyfile", "ssl_certfile"}))


class _MarkedModel:
    """The server's one `Llama`. The server hands it out at the first request, which is the self-test."""

    def __init__(self, prepare: Callable[..., Any]) -> None:
        self._prepare = prepare
        self.llama: Any = None

    def prepare(self, body: Any, llama_proxy: Any, body_model: Any, kwargs: dict[str, Any]) -> Any:
        """The server calls this in each request's task, with the arguments of its completion."""
        request = required_request()
        llama = self._prepare(body, llama_proxy, body_model, kwargs)
        try:
            with request.refusing():
                if body.grammar is not None:
                    _check_grammar(llama, body.grammar)
                if request.decide(sampling_settings(kwargs)).mark is not None:
                    refuse_mirostat(kwargs)
        except ValueError as refusal:
            # For any other error, the server would log a traceback.
            raise HTTPException(400, str(refusal)) from None
        request.use_tokenizer(self.encode)
        if llama is not self.llama:
            LlamaAttachment(request.serving.mark, llama, request.serving.greedy, _current_call)
            self.llama = llama
        return llama

    def encode(self, text: str) -> list[int]:
        ids: list[int] = self.llama.tokenize(text.encode(), add_bos=False)
        return ids


def _check_grammar(llama: Any, grammar: str) -> None:
    """llama-cpp-python crashes on a grammar that it cannot parse, so one customer could end the server for all."""
    import llama_cpp

    vocabulary = llama_cpp.llama_model_get_vocab(llama.model)
    if not (sampler := llama_cpp.llama_sampler_init_grammar(vocabulary, grammar.encode(), b"root")):
        raise ValueError("The grammar cannot be parsed. It must be GBNF, with a rule named root.")
    llama_cpp.llama_sampler_free(sampler)


def _current_call() -> Call:
    if (decision := required_request().decision) is None:
        raise RuntimeError("This request has bypassed the watermark's check, so it is not served.")
    return Call(decision.mark, not decision.narrowing.is_greedy)


async def _run_self_test(app: ASGIApp, serving: Serving, model: _MarkedModel, api_key: str | None) -> None:
    mark = self_test.mark_like(serving.mark)
    with_its_key = replace(serving, watermark=watermark_of(mark), customers=None)
    transport = httpx.ASGITransport(Middleware(app, lambda: with_its_key))
    headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
    # The model's ids lack the last token, which it has not read. The seed keeps the end of text from coming by chance.
    body = {"prompt": self_test.PROMPT, "max_tokens": self_test.length(mark) + 1, "seed": 0}
    body |= {"temperature": self_test.TEMPERATURE, "top_k": 0, "top_p": 1.0, "min_p": 0.0}
    async with httpx.AsyncClient(transport=transport, base_url="http://localhost", headers=headers) as client:
        (await client.post("/v1/completions", json=body)).raise_for_status()
    if model.llama is None:
        raise RuntimeError("the server did not call prepare_request_resources")
    self_test.check_answer(mark, model.llama.input_ids[: model.llama.n_tokens][-self_test.length(mark) :].tolist())
