"""A detector in a folder or on the Hub: its files, which `docs/hub.md` describes, their loading and their writing."""

import hashlib
import json
import os
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from importlib import resources
from pathlib import Path, PurePosixPath
from typing import Any

import huggingface_hub
import jinja2
from safetensors.torch import load_file, save_file
from tokenizers import Tokenizer
from torch import Tensor

from hf_watermark._util.storing import digest, naming
from hf_watermark.detection import EDITION
from hf_watermark.detection.key_set import KeyGroup
from hf_watermark.detection.pretrained import load_model, load_tokenizer, refusal
from hf_watermark.detection.settings import DetectorSettings
from hf_watermark.detection.text.splitters import special_ids, tokenizer_digest
from hf_watermark.formats import TRANSFORMERS_FORMATS
from hf_watermark.generation.mark import Mark, checked_format, mark_as_saved
from hf_watermark.keys import GivenKey, fault_of, refuse_key_as_name
from hf_watermark.settings import ONLY_FOR_MARKING, DetectorOptions, Sampling, WatermarkOptions, without_idle_delta
from hf_watermark.stats.priors import CALIBRATION_SHAPE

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


@dataclass(frozen=True)
class Saved:
    """A detector whose settings have been read. Its other files wait, so that a wrong key is refused first."""

    settings: SavedSettings
    manifest: Manifest
    folder: Path
    download: Callable[[str], Path] | None

    def read_parts(self, *, bare: bool) -> tuple[Any, Tensor | None]:
        """Return the tokenizer and the calibration."""
        if self.download is not None:
            for name in self.manifest.files:
                self.download(name)
        return read_parts(self.folder, self.manifest, bare=bare)


def find(
    name_or_folder: str | os.PathLike[str], subfolder: str | None, revision: str | None, access: dict[str, Any]
) -> Saved:
    """`access` holds the Hub client's `token`, `cache_dir` and `local_files_only`."""
    refuse_key_as_name(name_or_folder, "a saved detector")
    name, subfolder = os.fspath(name_or_folder), "/".join(PurePosixPath((subfolder or "").strip("/")).parts) or None
    if Path(name).is_dir():
        path = Path(name, subfolder or "", SETTINGS_FILE)
        if not path.is_file():
            raise FileNotFoundError(f"{path.parent} holds no saved detector: {path.name} is missing.")
        return Saved(*read_settings(path), path.parent, None)
    download = partial(_download, name, subfolder, access)
    path = download(SETTINGS_FILE, revision=revision)
    # The snapshot's folder is named after its commit. All files must come from that one.
    commit = path.parents[len(Path(subfolder or "").parts)].name
    return Saved(*read_settings(path), path.parent, partial(download, revision=commit))


def _download(name: str, subfolder: str | None, access: dict[str, Any], file: str, revision: str | None) -> Path:
    from huggingface_hub import errors, hf_hub_download

    try:
        return Path(hf_hub_download(name, file, subfolder=subfolder, revision=revision, **access))
    except errors.GatedRepoError:
        cause = "it is gated, and your token has not been granted access"
    except (errors.HFValidationError, errors.RepositoryNotFoundError):
        cause = "it is neither a folder nor a Hub repository that your token may read"
    except errors.RevisionNotFoundError:
        cause = f"it has no revision {revision!r}"
    except errors.LocalEntryNotFoundError as error:
        cause = refusal(error) or f"{file} is not in the cache, and the Hub was not reached"
    except errors.EntryNotFoundError:
        cause = f"it has no {file}"
    except errors.HfHubHTTPError as error:
        cause = refusal(error) or str(error)
    except Exception as error:
        if (refused := refusal(error)) is None:
            raise
        cause = refused
    raise FileNotFoundError(f"Cannot load the detector {name!r}: {cause}.")


@dataclass(frozen=True)
class Loaded:
    """The `marks` of the keys that were tried, and the other arguments of a `Detector`."""

    marks: list[Mark]
    tokenizer: Any
    options: dict[str, Any]
    settings: SavedSettings
    calibration: Tensor | None
    is_as_saved: bool

    def completed(self, group: KeyGroup) -> KeyGroup:
        """Add what no argument of a `Detector` can give."""
        return group.with_settings(
            prior=self.settings.prior,
            edition=self.settings.edition,
            calibration=None if group.settings.model is None else self.calibration,
            measured=self.settings.measured if self.is_as_saved else None,
        )


def load(
    name: str | os.PathLike[str],
    keys: Sequence[GivenKey],
    overrides: dict[str, Any],
    *,
    device: Any = None,
    subfolder: str | None = None,
    revision: str | None = None,
    bare: bool = False,
    **access: Any,
) -> Loaded:
    """One of the `keys` must be the detector's. With `bare`, its tokenizer need only serve detection."""
    saved = find(name, subfolder, revision, access)
    settings, overrides = saved.settings, dict(overrides)
    of_marking = {name: overrides.pop(name) for name in ONLY_FOR_MARKING if name in overrides}
    watermark = replace(settings.watermark, **of_marking)
    if watermark.near_ties is None and "cold_below" in of_marking:
        raise ValueError("cold_below has no effect without near_ties, and this detector has none.")
    if len(keys) == 1:  # The fingerprint will show whether this is the key, however odd it looks.
        keys = [replace(keys[0], is_exact=True)]
    if watermark.format in TRANSFORMERS_FORMATS:
        marks = [mark_as_saved(key.value, watermark) for key in keys]
    else:
        marks = [Mark.of(checked_format(watermark).completed_key(key, watermark), watermark) for key in keys]
    # The sampling settings are left out at first, since only a detector with a model takes them.
    options = DetectorOptions.pick(vars(settings)) | asdict(Sampling()) | {"ignore": settings.ignore} | overrides
    if overrides.get("delta") is None:
        options = without_idle_delta(options)
    elif "rule" not in overrides:
        options["rule"] = "optimal"
    needs_model = settings.model is not None and "model" not in overrides

    # The fingerprint is slow on purpose, so the tokenizer loads meanwhile.
    with ThreadPoolExecutor(1) as pool:
        is_right = pool.submit(any, (mark.format.secret.matches(settings.key_fingerprint) for mark in marks))
        try:
            tokenizer, calibration = saved.read_parts(bare=bare and not needs_model and options.get("model") is None)
        finally:
            if not is_right.result():
                fault = fault_of(keys[0].value) if watermark.format == "native" else None
                raise ValueError(
                    "Wrong key: it is not the key that this detector was saved with, so every text would seem "
                    f"unmarked. {fault or 'Use the key that marks the text.'}"
                )
    if needs_model:
        if not settings.model:
            raise ValueError("This detector was saved with a model from a local folder. Give that model again.")
        options["model"] = load_model(settings.model, str(device) if device else None, use_safetensors=True, **access)
    if options.get("model") is not None:
        options |= asdict(settings.sampling) | overrides
    is_as_saved = not overrides and watermark == settings.watermark
    return Loaded(marks, tokenizer, options | {"device": device}, settings, calibration, is_as_saved)


_OF_MODEL = ("config.json", "adapter_config.json")
_OF_TOKENIZER = (
    *("tokenizer.json", "tokenizer_config.json", "tokenizer.model", "spiece.model", "tekken.json", "vocab.json"),
    *("vocab.txt", "merges.txt", "special_tokens_map.json", "added_tokens.json", "chat_template.jinja"),
)
# The files that show what a folder or a repository is for.
_TELLING = (SETTINGS_FILE, *_OF_MODEL, *_OF_TOKENIZER)

_CARD_FILE = "README.md"
# Tells a card that may be written anew from a README that someone wrote.
_GENERATED_MARK = "<!-- Generated by hf-watermark. Remove this line to keep your edits when saving again. -->"


def files_for(group: KeyGroup, folder: Path) -> dict[Path, bytes]:
    """Return the files that saving would add to a folder or change in it, having made the folders for them."""
    stored, readme = _settings_of(group), folder / _CARD_FILE
    present = {name: folder / name for name in _TELLING if (folder / name).is_file()}
    advice = f"Save it in a subfolder, such as {folder / 'watermark'}."
    settings = _fit_to_share(group.settings, present, str(folder), advice)
    with tempfile.TemporaryDirectory() as staging, naming(folder):
        names = _stage(stored, settings, Path(staging), folder.resolve().name, readme)
        files = {folder / name: Path(staging, name).read_bytes() for name in names}
    for path in files:
        path.parent.mkdir(parents=True, exist_ok=True)
    return {path: content for path, content in files.items() if not path.is_file() or path.read_bytes() != content}


def push(
    group: KeyGroup,
    repo_id: str,
    *,
    private: bool | None,
    token: str | bool | None = None,
    revision: str | None = None,
    message: str = "Upload watermark detector",
) -> str:
    """Upload in one commit, so that no reader meets half a detector, and return its URL."""
    api, stored = huggingface_hub.HfApi(token=token), _settings_of(group)
    repo_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
    if private and not api.repo_info(repo_id).private:
        raise ValueError(
            f"{repo_id} exists already and is public, so nothing was uploaded. Make it private on the Hub, or choose "
            "another name."
        )
    if revision is not None:
        api.create_branch(repo_id, branch=revision, exist_ok=True)
    there = [name for name in (_CARD_FILE, *_TELLING) if api.file_exists(repo_id, name, revision=revision)]
    present = {name: Path(api.hf_hub_download(repo_id, name, revision=revision)) for name in there}
    advice = "Push it to a repository of its own; or save it to a folder, and upload that as a subfolder."
    settings, readme = _fit_to_share(group.settings, present, repo_id, advice), present.get(_CARD_FILE)
    with tempfile.TemporaryDirectory() as staging:
        names = _stage(stored, settings, Path(staging), repo_id, readme)
        files = [huggingface_hub.CommitOperationAdd(name.as_posix(), str(staging / name)) for name in names]
        return api.create_commit(repo_id, files, revision=revision, commit_message=message).commit_url


def _fit_to_share(settings: DetectorSettings, present: dict[str, Path], place: str, advice: str) -> DetectorSettings:
    """Return the settings to save where these files are `present`. A model there keeps its own tokenizer."""
    is_only_a_detector = SETTINGS_FILE in present and not present.keys() & _OF_MODEL
    if is_only_a_detector or not (of_tokenizer := present.keys() & _OF_TOKENIZER):
        return settings
    with suppress(OSError):  # A tokenizer that cannot be loaded is not known to be the same.
        existing = load_tokenizer(str(present[min(of_tokenizer)].parent))
        has_same_ids = tokenizer_digest(existing) == tokenizer_digest(settings.tokenizer)
        if has_same_ids and set(special_ids(existing)) == set(special_ids(settings.tokenizer)):
            return replace(settings, tokenizer=existing)  # With its own chat template and padding.
    raise ValueError(
        f"{place} holds another tokenizer, which the detector's would replace, so nothing was saved. {advice}"
    )


def _settings_of(group: KeyGroup) -> SavedSettings:
    settings, model = group.settings, group.settings.model_name
    settings.required_tokenizer()
    if not isinstance(settings.rule, str):
        raise ValueError("A detector with your own score function cannot be saved, since no code is. Name a rule.")
    return SavedSettings(
        **DetectorOptions.pick(vars(settings)),
        watermark=group.mark.options,
        # A local path would mean nothing on another machine, and would tell others about this one.
        model="" if model and Path(model).exists() else model,
        key_fingerprint=group.mark.format.secret.fingerprint(),
        measured=settings.measured,
        ignore=list(settings.ignore),
        prior=settings.prior,
        edition=settings.edition,
    )


def _stage(
    stored: SavedSettings, settings: DetectorSettings, staging: Path, location: str, readme: Path | None
) -> list[Path]:
    """Write the files, and return their names. No card replaces a `readme` that someone wrote, such as a model's."""
    _write_files(staging, stored, settings.tokenizer, settings.calibration)
    if readme is None or not readme.exists() or _GENERATED_MARK.encode() in readme.read_bytes():
        text = _card_text(stored, location, is_calibrated=settings.calibration is not None)
        (staging / _CARD_FILE).write_text(text, encoding="utf-8")
    return sorted(path.relative_to(staging) for path in staging.rglob("*") if path.is_file())


def _card_text(settings: SavedSettings, location: str, *, is_calibrated: bool) -> str:
    tags = ["watermark", "watermark-detection", settings.watermark.scheme]
    metadata = huggingface_hub.ModelCardData(library_name="hf-watermark", tags=tags).to_yaml()
    header = {"metadata": metadata, "mark": _GENERATED_MARK}
    source = (resources.files("hf_watermark.detection") / "card.md").read_text("utf-8")
    card = jinja2.Template(
        source, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True
    )
    return card.render(**header, stored=settings.to_dict(), location=location, is_calibrated=is_calibrated)
