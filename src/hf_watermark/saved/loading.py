"""From a saved detector, in a folder or on the Hub, and its key to what a `Detector` wraps."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from torch import Tensor

from hf_watermark.detection.key_set import KeyGroup
from hf_watermark.formats import TRANSFORMERS_FORMATS
from hf_watermark.keys import GivenKey, fault_of, refuse_key_as_name
from hf_watermark.marking.mark import Mark, checked_format
from hf_watermark.marking.transformers_marks import mark_as_saved
from hf_watermark.options import ONLY_FOR_MARKING, DetectorOptions, Sampling, without_idle_delta
from hf_watermark.saved import storage
from hf_watermark.saved.pretrained import load_model, refusal
from hf_watermark.saved.storage import SavedSettings


@dataclass(frozen=True)
class Saved:
    """A detector whose settings have been read. Its other files wait, so that a wrong key is refused first."""

    settings: storage.SavedSettings
    manifest: storage.Manifest
    folder: Path
    download: Callable[[str], Path] | None

    def read_parts(self, *, bare: bool) -> tuple[Any, Tensor | None]:
        """Return the tokenizer and the calibration."""
        if self.download is not None:
            for name in self.manifest.files:
                self.download(name)
        return storage.read_parts(self.folder, self.manifest, bare=bare)


def find(
    name_or_folder: str | os.PathLike[str], subfolder: str | None, revision: str | None, access: dict[str, Any]
) -> Saved:
    """`access` holds the Hub client's `token`, `cache_dir` and `local_files_only`."""
    refuse_key_as_name(name_or_folder, "a saved detector")
    name, subfolder = os.fspath(name_or_folder), "/".join(PurePosixPath((subfolder or "").strip("/")).parts) or None
    if Path(name).is_dir():
        path = Path(name, subfolder or "", storage.SETTINGS_FILE)
        if not path.is_file():
            raise FileNotFoundError(f"{path.parent} holds no saved detector: {path.name} is missing.")
        return Saved(*storage.read_settings(path), path.parent, None)
    download = partial(_download, name, subfolder, access)
    path = download(storage.SETTINGS_FILE, revision=revision)
    # The snapshot's folder is named after its commit. All files must come from that one.
    commit = path.parents[len(Path(subfolder or "").parts)].name
    return Saved(*storage.read_settings(path), path.parent, partial(download, revision=commit))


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
