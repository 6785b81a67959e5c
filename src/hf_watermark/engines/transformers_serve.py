"""transformers' own server, with every model attached and every request checked. Needs transformers' `serve`."""

import functools
import json
from collections.abc import Callable
from typing import Any

from fastapi.responses import JSONResponse
from transformers.cli.serve import Serve
from transformers.cli.serving import server
from transformers.cli.serving.utils import BaseHandler

from hf_watermark.engines.serving import Serving
from hf_watermark.generation import greedy
from hf_watermark.generation.narrowing import SETTINGS, Narrowing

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
_ALL_TOKENS = 2**31 - 1
_RANGES = {"temperature": (int | float, 1000), "top_k": (int, _ALL_TOKENS)}
_RANGES |= dict.fromkeys(("top_p", "min_p", "top_h", "typical_p", "epsilon_cutoff"), (int | float, 1))
_HOOK = "_build_generation_kwargs"
# This is 1 in float32.
_NEARLY_ONE = 1 - 1e-9


class MarkedServe(Serve):
    """Serves until it is stopped. It is pickled for its API processes, and its loader for each model's process."""

    def __init__(self, serving: Serving, **options: Any) -> None:
        self._serving, self._batches = serving, bool(options.get("continuous_batching"))
        super().__init__(**options)

    @property
    def loader(self) -> Any:
        return self._loader

    @loader.setter
    def loader(self, loader: Any) -> None:
        self._loader = _MarkingLoader(loader, self._serving, batches=self._batches)

    def run(self, *args: Any, **options: Any) -> None:
        """Each API process calls this. It builds its handlers and its app itself, so we change what it builds from."""
        arguments = functools.partialmethod(_checked_arguments, getattr(BaseHandler, _HOOK), self._serving)
        setattr(BaseHandler, _HOOK, arguments)
        server.build_server = functools.partial(_app_with_causes, server.build_server)
        super().run(*args, **options)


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
        model, processor = self._loader.load_model_and_processor(model_id, **options)
        self._serving.check_tokenizer(getattr(processor, "tokenizer", processor))
        self._serving.watermark.attach(model, greedy=self._serving.greedy)  # type: ignore[arg-type]
        defaults = _sampling(model.generation_config, self._serving)
        if self._batches:
            # The batch heeds a request's setting only if the model's own is in use. `generate()` has a top-k of 50.
            defaults.top_k = 50 if defaults.top_k is None else defaults.top_k or _ALL_TOKENS
            for name in ("temperature", "top_p"):
                if getattr(defaults, name) in (None, 1):
                    setattr(defaults, name, _NEARLY_ONE)
        return model, processor


def _sampling(defaults: Any, serving: Serving) -> Any:
    """Change a model's generation config so that a request that says nothing is sampled: among near-ties, or warm."""
    defaults.do_sample, defaults.num_beams = True, 1
    settings = {name: getattr(defaults, name) for name in SETTINGS}
    if not serving.near_ties(Narrowing.of_settings(settings)):
        for name, off in greedy.replacement("sample", settings).items():
            setattr(defaults, name, off if name == "temperature" else None)
    return defaults


def _app_with_causes(build: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """transformers gives the cause of a 400 as `detail`, and OpenAI's client shows only `error.message`."""

    def refusal(_: object, error: Exception) -> JSONResponse:
        cause = {"message": str(error), "type": "invalid_request_error"}
        return JSONResponse({"detail": str(error), "error": cause}, status_code=400)

    app = build(*args, **options)
    app.add_exception_handler(ValueError, refusal)
    return app


def _checked_arguments(
    handler: Any, build: Callable[..., dict[str, Any]], serving: Serving, body: dict[str, Any], defaults: Any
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
    narrowing = Narrowing.of_settings(settings)
    if not serving.near_ties(narrowing):
        arguments |= greedy.replacement(serving.greedy, settings)
    elif narrowing.is_greedy:
        # The attached model samples it among the near-ties. Continuous batching shows it only these settings.
        arguments |= {"temperature": 1.0, "top_k": 1}
    return arguments | {"do_sample": True} | ({"top_k": _ALL_TOKENS} if arguments["top_k"] == 0 else {})
