"""The public `Detector`: verdicts, and saving and loading."""

import os
import shutil
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import CommitOperationAdd, HfApi, hf_hub_download
from huggingface_hub.errors import (
    EntryNotFoundError,
    HFValidationError,
    RepositoryNotFoundError,
    RevisionNotFoundError,
)

from hf_watermark.detection.detector import BaseDetector
from hf_watermark.formats import FORMATS
from hf_watermark.hub import card, storage
from hf_watermark.keys import SECOND_KEY_VARIABLE, key_from_environment
from hf_watermark.pretrained import load_model
from hf_watermark.samplers.mark import mark_of
from hf_watermark.watermark import Watermark


class Detector(BaseDetector):
    __doc__ = BaseDetector.__doc__

    _measured: dict[str, Any] | None = None

    def save_pretrained(self, save_directory: str | os.PathLike[str]) -> None:
        """Write the settings, the tokenizer, any calibration and a card to a folder. The key is not written."""
        folder = Path(save_directory)
        # Built apart first, so that a failure leaves an earlier detector whole.
        with tempfile.TemporaryDirectory() as staging:
            self._write(Path(staging), folder.resolve().name)
            _keep_written_readme(folder / card.CARD_FILE, Path(staging))
            for name in _files_in(Path(staging)):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(staging / name, folder / name)

    def push_to_hub(
        self,
        repo_id: str,
        *,
        private: bool | None = None,
        token: str | bool | None = None,
        revision: str | None = None,
        commit_message: str = "Upload watermark detector",
    ) -> str:
        """Upload what `save_pretrained` writes, creating the repository and the branch `revision` if need be.

        Returns the commit's URL.
        """
        api = HfApi(token=token)
        with tempfile.TemporaryDirectory() as staging:
            self._check_savable()
            repo_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
            if revision is not None:
                api.create_branch(repo_id, branch=revision, exist_ok=True)
            self._write(Path(staging), repo_id)
            if api.file_exists(repo_id, card.CARD_FILE, revision=revision):
                readme = Path(api.hf_hub_download(repo_id, card.CARD_FILE, revision=revision))
                _keep_written_readme(readme, Path(staging))
            # One commit, so that no reader meets half a detector.
            files = [CommitOperationAdd(name.as_posix(), str(staging / name)) for name in _files_in(Path(staging))]
            commit = api.create_commit(repo_id, files, revision=revision, commit_message=commit_message)
        return commit.commit_url

    @classmethod
    def from_pretrained(
        cls,
        name_or_folder: str | os.PathLike[str],
        key: str | int | None = None,
        *,
        key_b: str | None = None,
        revision: str | None = None,
        token: str | bool | None = None,
        subfolder: str | None = None,
        cache_dir: str | os.PathLike[str] | None = None,
        local_files_only: bool = False,
        device: str | torch.device | None = None,
        **overrides: Any,
    ) -> "Detector":
        """Load a detector from a folder or a Hub repository, and refuse a wrong key.

        Args:
            key: by default `$HF_WATERMARK_KEY`.
            key_b: SGLang's second key, by default `$HF_WATERMARK_KEY_B`.
            overrides: `rule`, `delta`, `alpha`, `model`, `temperature`, `top_k` or `top_p`, in place of the saved
                ones. A detector saved with a model loads it by name; `model=None` does without.
        """
        hub = {"revision": revision, "token": token, "cache_dir": cache_dir, "local_files_only": local_files_only}
        settings_file = _fetch(name_or_folder, storage.SETTINGS_FILE, subfolder, hub)
        stored = storage.read_settings(settings_file)
        watermark = _unlock(stored, key_from_environment() if key is None else key, key_b)
        if not Path(name_or_folder).is_dir():
            # The snapshot's folder is named after its commit. All files must come from that one.
            hub["revision"] = settings_file.parents[len(Path(subfolder or "").parts)].name
            for name in stored.files:
                _fetch(name_or_folder, name, subfolder, hub)
        tokenizer, calibration = storage.read_parts(settings_file.parent, stored)

        options = {"rule": stored.rule, "delta": stored.delta, "alpha": stored.alpha, **overrides}
        if stored.model is not None and "model" not in overrides:
            if not stored.model:
                raise ValueError("This detector was saved with a model from a local folder. Give that model again.")
            access: dict[str, Any] = {name: value for name, value in hub.items() if name != "revision"}
            options["model"] = load_model(stored.model, str(device) if device else None, use_safetensors=True, **access)
        if options.get("model") is not None:
            options = stored.sampling | options
        detector = cls(watermark, tokenizer, device=device, **options)
        if calibration is not None and options.get("model") is not None:
            detector._calibrate(calibration)
        detector._measured = None if overrides else stored.measured
        return detector

    def _check_savable(self) -> None:
        self._required_tokenizer()
        if not isinstance(self.rule, str):
            raise ValueError("A detector with your own score function cannot be saved, since no code is. Name a rule.")

    @property
    def _model_name(self) -> str | None:
        return None if self._scorer.assistant is None else str(self._scorer.assistant.model.name_or_path)

    def _identity(self) -> dict[str, Any]:
        """Return everything but the key that verdicts depend on."""
        return {
            **dict(self.watermark),
            **asdict(self._sampling),
            "rule": self.rule,
            "delta": self.delta,
            "alpha": self.alpha,
            "model": self._model_name,
            "tokenizer": storage.tokenizer_digest(self.tokenizer),
            "calibration": None if self._calibration is None else storage.digest(self._calibration.tolist()),
        }

    def _write(self, folder: Path, location: str) -> None:
        self._check_savable()
        model = self._model_name
        stored = storage.Stored(
            watermark=dict(self.watermark),
            rule=str(self.rule),
            delta=self.delta,
            alpha=self.alpha,
            # A local path would mean nothing on another machine, and would tell others about this one.
            model="" if model and Path(model).exists() else model,
            sampling=asdict(self._sampling),
            key_fingerprint=mark_of(self.watermark).secret.fingerprint(),
            tokenizer_digest=storage.tokenizer_digest(self.tokenizer),
            files=storage.write_parts(folder, self.tokenizer, self._calibration),
            measured=self._measured,
        )
        storage.write_settings(folder, stored)
        (folder / card.CARD_FILE).write_text(card.card_text(stored, location), encoding="utf-8")


def _files_in(folder: Path) -> list[Path]:
    return sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())


def _keep_written_readme(existing: Path, staging: Path) -> None:
    """Withhold the card where it would replace a README that someone wrote, such as a model's."""
    if existing.exists() and card.GENERATED_MARK.encode() not in existing.read_bytes():
        (staging / card.CARD_FILE).unlink()


def _unlock(stored: storage.Stored, key: Any, key_b: str | None) -> Watermark:
    settings = stored.watermark
    if FORMATS[settings["format"]].takes_key_b and settings["key_b_probability"] is not None:
        key_b = key_b or key_from_environment(SECOND_KEY_VARIABLE)
    watermark = Watermark(key, key_b=key_b, **settings)
    if not mark_of(watermark).secret.matches(stored.key_fingerprint):
        raise ValueError(
            "Wrong key: it is not the key that this detector was saved with, so every text would seem unmarked. "
            "Use the key that marks the text."
        )
    return watermark


def _fetch(name_or_folder: str | os.PathLike[str], file: str, subfolder: str | None, hub: dict[str, Any]) -> Path:
    name = os.fspath(name_or_folder)
    if Path(name).is_dir():
        path = Path(name, subfolder or "", file)
        if not path.is_file():
            raise FileNotFoundError(f"{path.parent} holds no saved detector: {file} is missing.")
        return path
    try:
        return Path(hf_hub_download(name, file, subfolder=subfolder, **hub))
    except (HFValidationError, RepositoryNotFoundError):
        cause = "it is neither a folder nor a Hub repository that your token may read"
    except RevisionNotFoundError:
        cause = f"it has no revision {hub['revision']!r}"
    except EntryNotFoundError as error:
        cause = f"{file} is not in the cache, and the Hub was not reached"
        cause = cause if isinstance(error, FileNotFoundError) else f"it has no {file}"
    raise FileNotFoundError(f"Cannot load the detector {name!r}: {cause}.")
