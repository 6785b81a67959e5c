"""Puts a detector's files in a folder or on the Hub."""

import tempfile
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from huggingface_hub import CommitOperationAdd, HfApi

from hf_watermark._util.storing import naming
from hf_watermark.detection.key_set import KeyGroup
from hf_watermark.detection.settings import DetectorSettings
from hf_watermark.detection.text.splitters import special_ids, tokenizer_digest
from hf_watermark.saved import card, storage
from hf_watermark.saved.pretrained import load_tokenizer
from hf_watermark.saved.storage import Settings

_OF_MODEL = ("config.json", "adapter_config.json")
_OF_TOKENIZER = (
    *("tokenizer.json", "tokenizer_config.json", "tokenizer.model", "spiece.model", "tekken.json", "vocab.json"),
    *("vocab.txt", "merges.txt", "special_tokens_map.json", "added_tokens.json", "chat_template.jinja"),
)
# The files that show what a folder or a repository is for.
_TELLING = (storage.SETTINGS_FILE, *_OF_MODEL, *_OF_TOKENIZER)


def files_for(group: KeyGroup, folder: Path) -> dict[Path, bytes]:
    """Return the files that saving would add to a folder or change in it, having made the folders for them."""
    stored, readme = _settings_of(group), folder / card.CARD_FILE
    found = {name: folder / name for name in _TELLING if (folder / name).is_file()}
    own = _fit_to_share(group.settings, found, str(folder), f"Save it in a subfolder, such as {folder / 'watermark'}.")
    with tempfile.TemporaryDirectory() as staging, naming(folder):
        names = _stage(stored, own, Path(staging), folder.resolve().name, readme)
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
    api, stored = HfApi(token=token), _settings_of(group)
    repo_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
    if private and not api.repo_info(repo_id).private:
        raise ValueError(
            f"{repo_id} exists already and is public, so nothing was uploaded. Make it private on the Hub, or choose "
            "another name."
        )
    if revision is not None:
        api.create_branch(repo_id, branch=revision, exist_ok=True)
    there = [name for name in (card.CARD_FILE, *_TELLING) if api.file_exists(repo_id, name, revision=revision)]
    found = {name: Path(api.hf_hub_download(repo_id, name, revision=revision)) for name in there}
    advice = "Push it to a repository of its own; or save it to a folder, and upload that as a subfolder."
    own, readme = _fit_to_share(group.settings, found, repo_id, advice), found.get(card.CARD_FILE)
    with tempfile.TemporaryDirectory() as staging:
        names = _stage(stored, own, Path(staging), repo_id, readme)
        files = [CommitOperationAdd(name.as_posix(), str(staging / name)) for name in names]
        return api.create_commit(repo_id, files, revision=revision, commit_message=message).commit_url


def _fit_to_share(settings: DetectorSettings, found: dict[str, Path], place: str, advice: str) -> DetectorSettings:
    """Return the settings to save where these files were `found`. A model there keeps its own tokenizer."""
    is_only_a_detector = storage.SETTINGS_FILE in found and not found.keys() & _OF_MODEL
    if is_only_a_detector or not (of_tokenizer := found.keys() & _OF_TOKENIZER):
        return settings
    ours = settings.tokenizer
    with suppress(OSError):  # A tokenizer that cannot be loaded is not known to be the same.
        theirs = load_tokenizer(str(found[min(of_tokenizer)].parent))
        if tokenizer_digest(theirs) == tokenizer_digest(ours) and set(special_ids(theirs)) == set(special_ids(ours)):
            return replace(settings, tokenizer=theirs)  # With its own chat template and padding.
    raise ValueError(
        f"{place} holds another tokenizer, which the detector's would replace, so nothing was saved. {advice}"
    )


def _settings_of(group: KeyGroup) -> Settings:
    own, model = group.settings, group.settings.model_name
    own.required_tokenizer()
    if not isinstance(own.rule, str):
        raise ValueError("A detector with your own score function cannot be saved, since no code is. Name a rule.")
    return Settings(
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
        edition=own.edition,
    )


def _stage(stored: Settings, own: DetectorSettings, staging: Path, location: str, readme: Path | None) -> list[Path]:
    """Write the files, and return their names. No card replaces a `readme` that someone wrote, such as a model's."""
    storage.write(staging, stored, own.tokenizer, own.calibration)
    if readme is None or not readme.exists() or card.GENERATED_MARK.encode() in readme.read_bytes():
        text = card.card_text(stored, location, is_calibrated=own.calibration is not None)
        (staging / card.CARD_FILE).write_text(text, encoding="utf-8")
    return sorted(path.relative_to(staging) for path in staging.rglob("*") if path.is_file())
