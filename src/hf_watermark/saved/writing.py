"""Puts a detector's files in a folder or on the Hub."""

import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, HfApi
from torch import Tensor

from hf_watermark._util.storing import naming, write_whole
from hf_watermark.detection.key_set import KeyGroup
from hf_watermark.saved import card, storage


@dataclass(frozen=True)
class Contents:
    settings: storage.Settings
    tokenizer: Any
    calibration: Tensor | None


def contents_of(group: KeyGroup) -> Contents:
    """Return what is saved of a detector."""
    own = group.settings
    tokenizer, model = own.required_tokenizer(), own.model_name
    if not isinstance(own.rule, str):
        raise ValueError("A detector with your own score function cannot be saved, since no code is. Name a rule.")
    settings = storage.Settings(
        watermark=group.mark.settings,
        rule=own.rule,
        delta=own.delta,
        alpha=own.alpha,
        # A local path would mean nothing on another machine, and would tell others about this one.
        model="" if model and Path(model).exists() else model,
        sampling=asdict(own.sampling),
        key_fingerprint=group.mark.secret.fingerprint(),
        measured=own.measured,
        repair=own.repair,
        ignore=list(own.ignore),
        prior=own.prior,
    )
    return Contents(settings, tokenizer, own.calibration)


def save(contents: Contents, folder: Path) -> None:
    write_whole(files_for(contents, folder))


def files_for(contents: Contents, folder: Path) -> dict[Path, bytes]:
    """Return the files that saving would add to a folder or change in it, having made the folders for them."""
    with tempfile.TemporaryDirectory() as staging, naming(folder):
        names = _stage(contents, Path(staging), folder.resolve().name, folder / card.CARD_FILE)
        files = {folder / name: Path(staging, name).read_bytes() for name in names}
    for path in files:
        path.parent.mkdir(parents=True, exist_ok=True)
    return {path: content for path, content in files.items() if not path.is_file() or path.read_bytes() != content}


def push(
    contents: Contents,
    repo_id: str,
    *,
    private: bool | None,
    token: str | bool | None = None,
    revision: str | None = None,
    message: str = "Upload watermark detector",
) -> str:
    """Upload in one commit, so that no reader meets half a detector, and return its URL."""
    api = HfApi(token=token)
    repo_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
    if private and not api.repo_info(repo_id).private:
        raise ValueError(
            f"{repo_id} exists already and is public, so nothing was uploaded. Make it private on the Hub, or choose "
            "another name."
        )
    if revision is not None:
        api.create_branch(repo_id, branch=revision, exist_ok=True)
    readme = None
    if api.file_exists(repo_id, card.CARD_FILE, revision=revision):
        readme = Path(api.hf_hub_download(repo_id, card.CARD_FILE, revision=revision))
    with tempfile.TemporaryDirectory() as staging:
        names = _stage(contents, Path(staging), repo_id, readme)
        files = [CommitOperationAdd(name.as_posix(), str(staging / name)) for name in names]
        return api.create_commit(repo_id, files, revision=revision, commit_message=message).commit_url


def _stage(contents: Contents, staging: Path, location: str, readme: Path | None) -> list[Path]:
    """Write the files, and return their names. No card replaces a `readme` that someone wrote, such as a model's."""
    storage.write(staging, contents.settings, contents.tokenizer, contents.calibration)
    if readme is None or not readme.exists() or card.GENERATED_MARK.encode() in readme.read_bytes():
        text = card.card_text(contents.settings, location, is_calibrated=contents.calibration is not None)
        (staging / card.CARD_FILE).write_text(text, encoding="utf-8")
    return sorted(path.relative_to(staging) for path in staging.rglob("*") if path.is_file())
