"""The operator's settings, from the environment, and the engines and requests that cannot be marked."""

import os
from typing import Any

from vllm.config.model import PROCESSED_LOGPROBS_MODES
from vllm.tokenizers import cached_tokenizer_from_config

from hf_watermark.config.detector_config import DetectorConfig
from hf_watermark.engines.serving import Serving
from hf_watermark.generation import greedy
from hf_watermark.keys import Key, default_key

_DETECTOR, _GREEDY = "HF_WATERMARK_DETECTOR", "HF_WATERMARK_GREEDY"


def read_serving(config: Any) -> Serving:
    """Return what to mark with in the engine of this `VllmConfig`, or say why it must not start."""
    key = default_key(strict=True)
    serving = Serving.of(DetectorConfig(detector=os.environ.get(_DETECTOR) or None), Key(key), _greedy_policy())
    if cause := _why_unmarkable(config, serving):
        raise ValueError(f"This vLLM engine cannot carry the watermark: {cause}.")
    if serving.tokenizer is not None and (tokenizer := cached_tokenizer_from_config(config.model_config)) is not None:
        serving.check_tokenizer(tokenizer)
    return serving


def check_request(params: Any) -> None:
    """Refuse the `SamplingParams` of a request that would get unmarked text."""
    # vLLM runs a beam search as many such requests, and picks from their log-probabilities.
    wants_scores = params.logprobs is not None or params.logprob_token_ids
    if params.watermarking is False and params.max_tokens == 1 and not params.detokenize and wants_scores:
        raise ValueError("Beam search does not sample, so it cannot carry the watermark. Leave out use_beam_search.")
    greedy.replacement(_greedy_policy(), params.temperature, params.top_k)


def _greedy_policy() -> str:
    return os.environ.get(_GREEDY) or "raise"


def _why_unmarkable(config: Any, serving: Serving) -> str | None:
    model, method = config.model_config, getattr(config.speculative_config, "rejection_sample_method", None)
    defaults = model.get_diff_sampling_param()
    causes = {
        "its settings or platform select the older model runner, as its log says": not config.use_v2_model_runner,
        "only the native format is marked here, and the saved detector has another": (
            serving.watermark.format != "native"
        ),
        "its own watermark is on too. Leave out --watermark-config": config.watermark_config is not None,
        "a diffusion model does not write one token after another": config.diffusion_config is not None,
        "processed log-probabilities would be those of a forced token. Use a raw --logprobs-mode": (
            model.logprobs_mode in PROCESSED_LOGPROBS_MODES
        ),
        "a sampling mask would hold only the chosen token. Leave out --return-sampling-mask": (
            model.return_sampling_mask
        ),
        "clients could dictate tokens. Leave out --enable-trace-replay": model.enable_trace_replay,
        f"the {method} rejection method keeps draft tokens that we did not choose": method in ("synthetic", "fly"),
        "the model's defaults are greedy. Give others with --override-generation-config": (
            serving.greedy != "sample" and greedy.is_greedy(defaults.get("temperature"), defaults.get("top_k"))
        ),
    }
    return next((cause for cause, applies in causes.items() if applies), None)
