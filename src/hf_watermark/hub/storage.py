"""The files of a saved detector. `docs/hub.md` describes them."""

import hashlib
import json
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from safetensors.torch import load_file, save_file
from torch import Tensor
from transformers import AutoTokenizer

from hf_watermark.stats.priors import CALIBRATION_SHAPE

FORMAT_VERSION = 1
SETTINGS_FILE = "detector_config.json"
CALIBRATION_FILE = "calibration.safetensors"

# Its ids show a change in how text is split, which the vocabulary alone would not.
_PROBE = "The Quick brown fox's 1,234.50 €\n\n  jumps—über naïve\tdogs! 你好 Привет 🙂 def f(x): return x**2"


@dataclass(frozen=True)
class Stored:
    """The contents of the settings file, beside its version and checksum."""

    watermark: dict[str, Any]
    rule: str
    delta: float | None
    alpha: float
    model: str | None
    sampling: dict[str, Any]
    key_fingerprint: str
    tokenizer_digest: str
    # The SHA-256 of every file that verdicts depend on.
    files: dict[str, str]
    # Error rates for the card, if any were measured.
    measured: dict[str, Any] | None


def write_parts(folder: Path, tokenizer: Any, calibration: Tensor | None) -> dict[str, str]:
    """Write the tokenizer and the tensors, and return their digests."""
    paths = [Path(path) for path in tokenizer.save_pretrained(folder) if path]
    if calibration is not None:
        paths.append(folder / CALIBRATION_FILE)
        save_file({"counts": calibration.contiguous()}, paths[-1])
    return {path.relative_to(folder).as_posix(): _file_digest(path) for path in paths if path.is_file()}


def write_settings(folder: Path, stored: Stored) -> None:
    settings = {"format_version": FORMAT_VERSION, **asdict(stored), "checksum": digest(asdict(stored))}
    (folder / SETTINGS_FILE).write_text(json.dumps(settings, indent=2) + "\n", encoding="utf-8")


def read_settings(path: Path) -> Stored:
    try:
        settings = json.loads(path.read_bytes())
        version = settings["format_version"]
        is_newer = version > FORMAT_VERSION
        values = {} if is_newer else {field.name: settings[field.name] for field in fields(Stored)}
    except (ValueError, KeyError, TypeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else "it is not the JSON that was saved"
        raise ValueError(f"{SETTINGS_FILE} is damaged: {cause}. Download or save the detector again.") from None
    if is_newer:
        raise ValueError(
            f"{SETTINGS_FILE} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade hf-watermark."
        )
    if settings.get("checksum") != digest(values):
        raise ValueError(
            f"{SETTINGS_FILE} is damaged or was edited: its checksum does not match. Download or save the detector "
            "again. To use another rule, delta or alpha, give it when loading."
        )
    if any(Path(name).is_absolute() or ".." in Path(name).parts for name in values["files"]):
        raise ValueError(f"{SETTINGS_FILE} is damaged: it names a file outside the detector's folder.")
    return Stored(**values)


def read_parts(folder: Path, stored: Stored) -> tuple[Any, Tensor | None]:
    """Return the tokenizer and the calibration, having checked that both are what was saved."""
    for name, expected in stored.files.items():
        if not (folder / name).is_file() or _file_digest(folder / name) != expected:
            what = "calibration" if name == CALIBRATION_FILE else "tokenizer"
            raise ValueError(
                f"The detector's {what} file {name} is missing, damaged or changed, so marked text could be missed. "
                "Download or save the detector again."
            )
    tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=False, local_files_only=True)
    if tokenizer_digest(tokenizer) != stored.tokenizer_digest:
        raise ValueError(
            "The detector's tokenizer has changed: it no longer gives the ids that it gave when it was saved. "
            "Remove any other tokenizer files from its folder, or use the transformers version that saved it."
        )
    if CALIBRATION_FILE not in stored.files:
        return tokenizer, None
    counts = load_file(folder / CALIBRATION_FILE).get("counts")
    if counts is None or counts.shape != CALIBRATION_SHAPE or not (counts >= 0).all():
        raise ValueError(f"{CALIBRATION_FILE} is damaged: it does not hold a table of counts. Calibrate again.")
    return tokenizer, counts


def tokenizer_digest(tokenizer: Any) -> str:
    probe = tokenizer(_PROBE, add_special_tokens=False, verbose=False)["input_ids"]
    return digest([tokenizer.get_vocab(), probe])


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _file_digest(path: Path) -> str:
    content = path.read_bytes()
    # Git on Windows rewrites the line ends of text files.
    is_text = path.suffix in (".json", ".txt", ".jinja")
    return hashlib.sha256(content.replace(b"\r\n", b"\n") if is_text else content).hexdigest()
