"""The files of a saved detector. `docs/hub.md` describes them."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from safetensors.torch import load_file, save_file
from tokenizers import Tokenizer
from torch import Tensor

from hf_watermark._util.storing import digest
from hf_watermark.detection import EDITION
from hf_watermark.detection.text.splitters import tokenizer_digest
from hf_watermark.options import DetectorOptions, Sampling, WatermarkOptions
from hf_watermark.scoring.priors import CALIBRATION_SHAPE

FORMAT_VERSION = 3
SETTINGS_FILE = "detector_config.json"
CALIBRATION_FILE = "calibration.safetensors"
# What each earlier version lacks, with the values under which its detectors repeat their p-values.
_IMPLIED: dict[int, dict[str, Any]] = {1: {"repair": False, "ignore": [], "prior": 1, "edition": 1}, 2: {"edition": 1}}


@dataclass(frozen=True, kw_only=True)
class SavedSettings(DetectorOptions):
    """What a saved detector says of itself."""

    watermark: WatermarkOptions
    model: str | None
    key_fingerprint: str
    # Error rates for the card, if any were measured.
    measured: dict[str, Any] | None
    ignore: list[str]
    prior: int
    edition: int

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of the JSON file, in which the sampling settings have an object of their own."""
        sampling = asdict(self.sampling)
        rest = {name: value for name, value in vars(self).items() if name not in sampling}
        return rest | {"watermark": self.watermark.to_dict(), "sampling": sampling}


@dataclass(frozen=True)
class Manifest:
    """The digest of the tokenizer's behaviour, and the SHA-256 of every file that verdicts depend on."""

    tokenizer_digest: str
    files: dict[str, str]


def _write_files(folder: Path, settings: SavedSettings, tokenizer: Any, calibration: Tensor | None) -> None:
    paths = [Path(path) for path in tokenizer.save_pretrained(folder) if path]
    if calibration is not None:
        paths.append(folder / CALIBRATION_FILE)
        save_file({"counts": calibration.contiguous()}, paths[-1])
    files = {path.relative_to(folder).as_posix(): _file_digest(path) for path in paths if path.is_file()}
    values = settings.to_dict() | asdict(Manifest(tokenizer_digest(tokenizer), files))
    content = {"format_version": FORMAT_VERSION, **values, "checksum": digest(values)}
    (folder / SETTINGS_FILE).write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def read_settings(path: Path) -> tuple[SavedSettings, Manifest]:
    try:
        settings = json.loads(path.read_bytes())
        version = settings["format_version"]
        is_newer = version > FORMAT_VERSION
        names = [] if is_newer else _stored_names()
        implied = _IMPLIED.get(version, {})
        values = {name: settings[name] for name in names if name not in implied}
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
    if values.get("edition", 1) > EDITION:
        raise ValueError("This detector has the repairs and distributions of a later release. Upgrade hf-watermark.")
    manifest = Manifest(values.pop("tokenizer_digest"), values.pop("files"))
    watermark, sampling = WatermarkOptions.from_dict(values.pop("watermark")), values.pop("sampling")
    return SavedSettings(watermark=watermark, **sampling, **values, **implied), manifest


def _stored_names() -> list[str]:
    names = [field.name for field in fields(SavedSettings) + fields(Manifest)]
    return [*(name for name in names if name not in asdict(Sampling())), "sampling"]


def read_parts(folder: Path, manifest: Manifest, *, bare: bool) -> tuple[Any, Tensor | None]:
    """Return the tokenizer, a `bare` one if that will do, and the calibration. Both must be what was saved."""
    for name, expected in manifest.files.items():
        if not (folder / name).is_file() or _file_digest(folder / name) != expected:
            what = "calibration" if name == CALIBRATION_FILE else "tokenizer"
            raise ValueError(
                f"The detector's {what} file {name} is missing, damaged or changed, so marked text could be missed. "
                "Download or save the detector again."
            )
    tokenizer = _tokenizer(folder, manifest, bare=bare)
    if CALIBRATION_FILE not in manifest.files:
        return tokenizer, None
    counts = load_file(folder / CALIBRATION_FILE).get("counts")
    if counts is None or counts.shape != CALIBRATION_SHAPE or not (counts >= 0).all():
        raise ValueError(f"{CALIBRATION_FILE} is damaged: it does not hold a table of counts. Calibrate again.")
    return tokenizer, counts


def _tokenizer(folder: Path, manifest: Manifest, *, bare: bool) -> Any:
    if bare and {"tokenizer.json", "tokenizer_config.json"} <= manifest.files.keys():
        with suppress(Exception):  # `tokenizers` raises no narrower kind. On any failure, the full class is tried.
            if tokenizer_digest(light := BareTokenizer(folder)) == manifest.tokenizer_digest:
                return light
    if "tokenizer_config.json" in manifest.files:
        from transformers import AutoTokenizer

        load = partial(AutoTokenizer.from_pretrained, folder, trust_remote_code=False, local_files_only=True)
        if tokenizer_digest(tokenizer := load()) == manifest.tokenizer_digest:
            return tokenizer
        # An ordinary token that was made the padding comes back as one that splits words, unless it is named later.
        padding, tokenizer = tokenizer.pad_token, load(pad_token=None)
        tokenizer.pad_token = padding
    else:  # Mistral's class saves only its one file, from which `AutoTokenizer` would build another tokenizer.
        from transformers.tokenization_mistral_common import MistralCommonBackend

        tokenizer = MistralCommonBackend.from_pretrained(folder)
    if tokenizer_digest(tokenizer) != manifest.tokenizer_digest:
        raise ValueError(
            "The detector's tokenizer has changed: it no longer gives the ids that it gave when it was saved. "
            "Remove any other tokenizer files from its folder, or use the transformers version that saved it."
        )
    return tokenizer


def _file_digest(path: Path) -> str:
    content = path.read_bytes()
    # Git on Windows rewrites the line ends of text files.
    is_text = path.suffix in (".json", ".txt", ".jinja")
    return hashlib.sha256(content.replace(b"\r\n", b"\n") if is_text else content).hexdigest()


class BareTokenizer:
    """A saved tokenizer without transformers, whose import takes longer than torch's.

    It has what detection without a helper model asks of a tokenizer. Nobody else holds its backend.
    """

    is_private = True

    def __init__(self, folder: Path) -> None:
        config = json.loads((folder / "tokenizer_config.json").read_bytes())
        self.backend_tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        self.split_special_tokens = bool(config.get("split_special_tokens"))
        self.added_tokens_decoder = self.backend_tokenizer.get_added_tokens_decoder()
        named = [value for name, value in config.items() if name.endswith(("_token", "_special_tokens"))]
        ids = map(self.backend_tokenizer.token_to_id, _strings(named))
        self.all_special_ids = [id_ for id_ in ids if id_ is not None]

    def get_vocab(self) -> dict[str, int]:
        return dict(self.backend_tokenizer.get_vocab())


def _strings(value: Any) -> list[str]:
    if isinstance(value, dict):
        return _strings(value.get("content", list(value.values())))
    if isinstance(value, list):
        return [string for part in value for string in _strings(part)]
    return [value] if isinstance(value, str) else []
