"""Loading models and tokenizers by name, with errors that say what went wrong."""

from pathlib import Path
from typing import Any

import torch

from hf_watermark.detection.conversation import has_built_in_chats
from hf_watermark.keys import refuse_key_as_name

_MEANINGS = {
    401: "the Hub did not accept your token",
    403: "the Hub forbids this to your token; check its permissions",
    429: "the Hub asks you to slow down",
}
# By name, since the HTTP library differs between versions of the Hub's client.
_BROKEN_OFF = ("RemoteProtocolError", "ReadError", "ReadTimeout", "DecodingError")


def load_tokenizer(name: str) -> Any:
    """Load a tokenizer from the Hub or a folder."""
    tokenizer = _load("AutoTokenizer", name, "tokenizer")
    # A folder with a model's config but no vocabulary loads as a tokenizer that knows no text.
    if len(tokenizer) <= len(tokenizer.all_special_ids) + 1:
        raise OSError(f"{name!r} holds no tokenizer files. Give the name or folder of the model's tokenizer.")
    return tokenizer


def load_chat_tokenizer(name: str) -> Any:
    """The same, with the template of the model's processor if the tokenizer has none, as in some vision models."""
    tokenizer = load_tokenizer(name)
    if not tokenizer.chat_template and not has_built_in_chats(tokenizer):
        from transformers import ProcessorMixin

        tokenizer.chat_template = ProcessorMixin.get_processor_dict(name)[0].get("chat_template")
    return tokenizer


def load_config(name: str, **hub: Any) -> Any:
    return _load("AutoConfig", name, "model", **hub)


def load_model(name: str, device: str | None = None, dtype: str = "auto", **hub: Any) -> Any:
    """Load a model that writes text onto `device`; `"auto"` shards it, and None takes a GPU if any."""
    from transformers import MODEL_FOR_CAUSAL_LM_MAPPING, MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING

    config, loader = load_config(name, **hub), "AutoModelForCausalLM"
    if config.is_encoder_decoder:
        loader = "AutoModelForSeq2SeqLM"
    elif type(config) not in MODEL_FOR_CAUSAL_LM_MAPPING and type(config) in MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING:
        loader = "AutoModelForImageTextToText"
    return _load(loader, name, "model", device_map=device or default_device(), dtype=dtype, **hub).eval()


def default_device() -> str:
    return "cuda" if torch.cuda.is_available() else "cpu"


def _load(loader: str, name: str, what: str, **options: Any) -> Any:
    refuse_key_as_name(name, f"a {what}")
    if name.startswith(("/", ".", "~")) and not Path(name).is_dir():
        raise OSError(f"Cannot load the {what} {name!r}: there is no such folder.")

    import transformers  # Late, since a saved detector needs none of it.

    try:
        return getattr(transformers, loader).from_pretrained(name, trust_remote_code=False, **options)
    except Exception as error:
        if not (isinstance(error, OSError | ValueError | ImportError) or refusal(error)):
            raise
        cause = refusal(error) or str(error).strip().partition("\n")[0]
        raise OSError(f"Cannot load the {what} {name!r}. Give a Hub name or a folder. Cause: {cause}") from error


def refusal(error: BaseException | None) -> str | None:
    """Return what the Hub answered, if that was not "not found", or say that a download broke off.

    The Hub's client and transformers report most such answers as a lost connection.
    """
    while error is not None:
        status = getattr(getattr(error, "response", None), "status_code", 0)
        if status in _MEANINGS or status >= 500:
            return f"{_MEANINGS.get(status, 'the Hub failed')} (HTTP {status})"
        if type(error).__name__ in _BROKEN_OFF or str(error).startswith("Consistency check failed"):
            return "the download broke off; check your connection, and try again"
        error = error.__cause__ or error.__context__
    return None
