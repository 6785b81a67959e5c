"""transformers' own server, with every model attached and every request checked. Needs transformers' `serve`."""

import asyncio
import functools
import json
from collections.abc import Callable, Iterable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any
from weakref import WeakSet

from fastapi.responses import JSONResponse
from transformers.cli.serve import Serve

from hf_watermark._util import hooks
from hf_watermark._util.hangups import ignore_hangups
from hf_watermark.engines.middleware import Deployment, ServedRequest, required_request
from hf_watermark.engines.serving import Decision, Serving
from hf_watermark.generation import self_test
from hf_watermark.generation.greedy import ALL_TOKENS, SETTINGS, SWITCHED_OFF, Narrowing
from hf_watermark.generation.processor import WatermarkProcessor
from hf_watermark.watermark import watermark_of

ENGINE, _PACKAGE = "transformers", "transformers.cli.serving"
HOOKS = {
    "transformers.cli.serve:Serve.run": "self, socket, engine_connection",
    f"{_PACKAGE}.server:build_server": (
        "model_manager, chat_handler, *, completion_handler, response_handler, transcription_handler, systemone_handler"
    ),
    f"{_PACKAGE}.model_manager:ModelLoader.load_config": "self, model_id",
    f"{_PACKAGE}.model_manager:ModelLoader.load_processor": "self, model_id",
    f"{_PACKAGE}.model_manager:ModelLoader.load_model_and_processor": "self, model_id",
    f"{_PACKAGE}.model_manager:EngineClient._send_request": "self, method, args",
    f"{_PACKAGE}.utils:BaseHandler._build_generation_kwargs": "self, body, model_generation_config",
    f"{_PACKAGE}.utils:CBGenerateRunner._build_continuous_batching_kwargs": "self, generation_kwargs",
    f"{_PACKAGE}.utils:transcribe": "model, processor, inputs",
}

# A client's `generation_config` goes straight into `generate()`. These fields leave one token sampled after another.
_ALLOWED = frozenset(
    """do_sample temperature top_k top_p min_p top_h typical_p epsilon_cutoff eta_cutoff repetition_penalty
    encoder_repetition_penalty no_repeat_ngram_size encoder_no_repeat_ngram_size bad_words_ids sequence_bias
    suppress_tokens begin_suppress_tokens renormalize_logits remove_invalid_values exponential_decay_length_penalty
    max_length max_new_tokens min_length min_new_tokens max_time stop_strings seed bos_token_id eos_token_id
    pad_token_id forced_bos_token_id forced_eos_token_id decoder_start_token_id use_cache cache_implementation
    transformers_version _from_model_config""".split()  # noqa: SIM905
)
# Other fields may come with the value that switches them off, as in a whole config.
_OFF = {"num_beams": 1, "num_beam_groups": 1, "num_return_sequences": 1, "length_penalty": 1}
_RANGES = {"temperature": (int | float, 1000), "top_k": (int, ALL_TOKENS)}
_RANGES |= dict.fromkeys(("top_p", "min_p", "top_h", "typical_p", "epsilon_cutoff"), (int | float, 1))
# This is 1 in float32.
_NEARLY_ONE = 1 - 1e-9


class MarkedServe(Serve):
    """Serves until it is stopped. It is pickled for its API processes, and its loader for each model's process."""

    def __init__(self, deployment: Deployment, **options: Any) -> None:
        hooks.check_hooks(ENGINE, HOOKS)
        self._deployment, self._batches = deployment, bool(options.get("continuous_batching"))
        super().__init__(**options)

    @property
    def loader(self) -> Any:
        return self._loader

    @loader.setter
    def loader(self, loader: Any) -> None:
        self._loader = _MarkingLoader(loader, self._deployment.serving, batches=self._batches)

    def run(self, socket: Any = None, engine_connection: Any = None) -> None:
        """Each API process calls this. It builds its handlers and its app itself, so we change what it builds from."""
        from transformers.cli.serving import model_manager, server, utils

        _wrap_method(utils.BaseHandler, "_build_generation_kwargs", _checked_arguments)
        _wrap_method(model_manager.EngineClient, "_send_request", _send_request)
        process = 0 if engine_connection is None else engine_connection[-1]
        server.build_server = functools.partial(_checked_app, server.build_server, self._deployment, process)
        super().run(socket, engine_connection)


def _wrap_method(owner: type, name: str, wrapper: Callable[..., Any]) -> None:
    """Have `wrapper(self, original, ...)` stand in for a method."""
    setattr(owner, name, functools.partialmethod(wrapper, getattr(owner, name)))


class _MarkingLoader:
    """Acts as the `ModelLoader` that it wraps."""

    def __init__(self, loader: Any, serving: Serving, *, batches: bool) -> None:
        self._loader, self._serving, self._batches = loader, serving, batches

    def load_config(self, model_id: str) -> tuple[Any, Any]:
        config, generation_config = self._loader.load_config(model_id)
        return config, _sampling(generation_config, self._serving)

    def load_processor(self, model_id: str) -> Any:
        processor = self._loader.load_processor(model_id)
        self._serving.check_tokenizer(getattr(processor, "tokenizer", processor))
        return processor

    def load_model_and_processor(self, model_id: str, **options: Any) -> tuple[Any, Any]:
        """This runs in the model's own process. Each request brings its key there, so that process never reloads."""
        from transformers.cli.serving.utils import CBGenerateRunner

        ignore_hangups()
        _wrap_method(CBGenerateRunner, "_build_continuous_batching_kwargs", _batching_arguments)
        model, processor = self._loader.load_model_and_processor(model_id, **options)
        self._serving.check_tokenizer(getattr(processor, "tokenizer", processor))
        self._serving.watermark.attach(model, greedy=self._serving.greedy)  # type: ignore[arg-type]
        defaults = _sampling(model.generation_config, self._serving)
        if self._batches:
            # The batch heeds a request's setting only if the model's own is in use. `generate()` has a top-k of 50.
            defaults.top_k = 50 if defaults.top_k is None else defaults.top_k or ALL_TOKENS
            for name in ("temperature", "top_p"):
                if getattr(defaults, name) in (None, 1):
                    setattr(defaults, name, _NEARLY_ONE)
        return model, processor


def _sampling(defaults: Any, serving: Serving) -> Any:
    """Change a model's generation config so that a request that says nothing samples.

    Where greedy requests are not paced, defaults that leave no choice would have every request refused or unmarked.
    """

    def are_greedy(names: Iterable[str]) -> bool:
        return Narrowing.of_settings({name: getattr(defaults, name) for name in names}).is_greedy

    defaults.do_sample, defaults.num_beams = True, 1
    if serving.greedy != "sample":
        # The settings that are greedy alone go first. The others may still leave no choice together.
        for names in (*([name] for name in SWITCHED_OFF), SWITCHED_OFF):
            if are_greedy(names):
                for name in names:
                    setattr(defaults, name, 1.0 if name == "temperature" else None)
    return defaults


def _checked_app(
    build: Callable[..., Any], deployment: Deployment, process: int, models: Any, *args: Any, **options: Any
) -> Any:
    """Return the server's app, once the command line's model has passed the self-test."""

    def refusal(_: object, error: Exception) -> JSONResponse:
        """transformers gives the cause of a 400 as `detail`, and OpenAI's client shows only `error.message`."""
        cause = {"message": str(error), "type": "invalid_request_error"}
        return JSONResponse({"detail": str(error), "error": cause}, status_code=400)

    app = build(models, *args, **options)
    app.add_exception_handler(ValueError, refusal)
    if models.force_model is not None:
        asyncio.run(_check_model(models.get_engine(None), deployment.serving))
    hooks.warn_if_untried(ENGINE)
    return deployment.wrap(app, process)


# The models that have passed the self-test, by their `EngineClient`.
_checked_models: WeakSet[Any] = WeakSet()


class _SelfTest(ServedRequest):
    """The one request that does not wait for its model to be checked."""


async def _check_model(engine: Any, serving: Serving) -> None:
    """Send the self-test as a completion would go. A model that takes no text, such as Whisper, has none."""
    from transformers.cli.serving.completion import CompletionHandler
    from transformers.cli.serving.model_manager import ModelLoader

    if engine in _checked_models or ModelLoader.get_model_modality(engine.model_config, engine.processor) is None:
        return
    await engine.load()  # If that fails, the model is at fault, and not this version of transformers.
    mark = self_test.mark_like(serving.mark)
    with_its_key = replace(serving, watermark=watermark_of(mark), customers=None)
    with hooks.refusing_on_error(ENGINE, self_test.FAILURE), _SelfTest(with_its_key, None).as_current():
        tokenizer = getattr(engine.processor, "tokenizer", engine.processor)
        inputs = tokenizer(self_test.PROMPT, return_tensors=None if engine.use_cb else "pt")
        length = self_test.length(mark)
        config = json.dumps({"top_k": 0, "min_new_tokens": length})
        body = {"temperature": self_test.TEMPERATURE, "top_p": 1, "max_tokens": length, "generation_config": config}
        handler = CompletionHandler(model_manager=None, generation_state=engine.generation_state)  # type: ignore[arg-type]
        arguments = handler._build_generation_kwargs(body, engine.generation_config)  # noqa: SLF001
        if engine.use_cb:
            arguments["eos_token_id"] = -1  # Continuous batching has no least length.
        self_test.check_answer(mark, (await engine.generate_non_streaming(inputs, arguments))[-1])
    _checked_models.add(engine)


async def _send_request(engine: Any, send: Callable[..., Any], method: str, args: Any, **options: Any) -> Any:
    """Everything that a model's process runs is sent through here."""
    from transformers.cli.serving.utils import transcribe

    request, tokenizer = required_request(), getattr(engine.processor, "tokenizer", engine.processor)
    request.use_tokenizer(functools.partial(tokenizer.encode, add_special_tokens=False))
    if method == "generate":
        if request.decision is None:
            raise RuntimeError("This request has bypassed the watermark's check, so it is not served.")
        if not isinstance(request, _SelfTest):
            await _check_model(engine, request.serving)  # One that a request names is loaded only now.
    elif args[0] is transcribe:
        settings = {name: getattr(engine.generation_config, name) for name in SETTINGS}
        # Whisper samples only at a temperature that a call gives, and the server gives none.
        decision = request.decide(settings | {"do_sample": engine.model_config.model_type != "whisper"})
        args = functools.partial(_run_with_arguments, transcribe, _mark_arguments(decision)), args[1]
    return await send(engine, method, args, **options)


def _mark_arguments(decision: Decision) -> dict[str, Any]:
    """Return the arguments that have an attached model's `generate()` mark with this request's key, or not at all."""
    if decision.mark is None:
        return {"logits_processor": [WatermarkProcessor([None])]}
    return {"watermarking_config": watermark_of(decision.mark)}


def _batching_arguments(runner: Any, build: Callable[..., dict[str, Any]], arguments: dict[str, Any]) -> dict[str, Any]:
    """Continuous batching would drop those arguments. It takes None for a request that gets no mark."""
    watermark = None if "logits_processor" in arguments else arguments["watermarking_config"]
    return build(runner, arguments) | {"watermarking_config": watermark}


def _run_with_arguments(
    function: Callable[..., Any], arguments: dict[str, Any], model: Any, *args: Any, **options: Any
) -> Any:
    """Run a `function` of the model, and add the `arguments` to its call of `generate()`."""
    generate = functools.partial(model.generate, **arguments)
    return function(SimpleNamespace(device=model.device, dtype=model.dtype, generate=generate), *args, **options)


def _checked_arguments(
    handler: Any, build: Callable[..., dict[str, Any]], body: dict[str, Any], defaults: Any
) -> dict[str, Any]:
    """Return a request's arguments for `generate()`. A ValueError becomes a 400, before any stream begins."""
    given = body.get("generation_config")
    fields = json.loads(given) if isinstance(given, str) else {} if given is None else None
    if not isinstance(fields, dict):
        raise ValueError("generation_config must be a JSON object in a string.")
    stated = {name: value for name, value in fields.items() if value not in (None, _OFF.get(name))}
    if refused := sorted(name for name, value in stated.items() if value and name not in _ALLOWED):
        raise ValueError(f"This server marks its text, so generation_config cannot set {', '.join(refused)}.")
    allowed = {name: value for name, value in stated.items() if name in _ALLOWED}
    arguments = build(handler, body | {"generation_config": json.dumps(allowed)}, defaults)

    # With continuous batching, a value that gives no distribution would stop every request.
    settings = {name: arguments.get(name, getattr(defaults, name)) for name in SETTINGS}
    for name, (number_type, most) in _RANGES.items():
        value = settings[name]
        if value is not None and not (isinstance(value, number_type) and 0 <= value <= most):
            raise ValueError(f"{name} must be a {'whole ' * (number_type is int)}number from 0 to {most}.")
    decision = required_request().decide(settings)
    arguments |= decision.changes | _mark_arguments(decision)
    return arguments | {"do_sample": True} | ({"top_k": ALL_TOKENS} if arguments["top_k"] == 0 else {})
