"""Reads keyring files, and the other small files that options name: prompts and known wording.

A keyring is TOML that people write by hand. It says where each key is found, and holds none; see `docs/keys.md`.
"""

import itertools
import logging
import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_origin

from hf_watermark._util.decoding import Note, decode
from hf_watermark.detection.config import OPTION_CLASSES, DetectorConfig
from hf_watermark.detection.conversation import Conversation
from hf_watermark.keys import GivenKey, key_from_environment, read_key
from hf_watermark.settings import DetectorOptions, without_idle_delta
from hf_watermark.tools.readers.corpus import open_corpus
from hf_watermark.tools.readers.records import Layout, Record

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

if TYPE_CHECKING:
    from hf_watermark.detection.key_set import KeySet

logger = logging.getLogger(__name__)


def read_text(path: Path) -> str:
    text, notes = decode(path.read_bytes())
    _log(path, notes)
    return text


def read_prompts(
    name: str, field: str | None, encoding: str | None, limit: int, *, chat: bool
) -> list[str | Conversation]:
    """Return the first prompts of a file."""
    layout = Layout(field, encoding=encoding, of_prompts=True, chat=chat)
    return [record.request for record in read_prompt_records(name, layout, limit)]


def read_prompt_records(name: str, layout: Layout, limit: int | None) -> list[Record]:
    return _sound_records(name, layout, limit, "prompts")


def read_wording(paths: Sequence[Path]) -> list[str]:
    """Return the texts in files of known wording."""
    return [record.text for path in paths for record in _sound_records(str(path), Layout(), None, "wording to ignore")]


def _sound_records(name: str, layout: Layout, limit: int | None, what: str) -> list[Record]:
    with open_corpus([name], layout) as corpus:
        records = list(itertools.islice(corpus, limit))
    for record in records:
        _log(record.file, record.notes)
        if record.error:
            raise ValueError(f"{record.place}: {record.error}")
    if not any(record.text.strip() for record in records):
        raise ValueError(f"{name} holds no {what}.")
    return records


def _log(file: object, notes: Iterable[Note]) -> None:
    for note in notes:
        logger.info("Note: %s: %s", file, note)


# The type of each setting's value: those of a detector, and those that only a keyring has.
_TYPES: dict[str, Any] = {
    **{field.name: field.metadata["text_type"] for options in OPTION_CLASSES for field in options.declared()},
    **dict.fromkeys(("key_file", "key_env", "key_b_file", "key_b_env", "derive_file"), str),
    "derive": list[str],
    "exact_key": bool,
    "revoked": bool,
    "slips": bool,
}
_DESCRIPTIONS = {
    str: "text in quotes",
    int: "a whole number",
    int | str: 'a whole number, or "adaptive"',
    float: "a number",
    bool: "true or false",
    list: 'a list of texts, as in ["a", "b"]',
}


@dataclass(frozen=True)
class Entry:
    """One key, or with `names` the keys that are derived from it. One from a command's flags has no `name`."""

    name: str
    config: DetectorConfig
    key: GivenKey
    names: list[str] | None = None
    files: Sequence[Path] = ()
    revoked: bool = False
    slips: bool = False


@dataclass(frozen=True)
class KeyringFile:
    path: Path
    entries: list[Entry]
    alpha: float

    @classmethod
    def read(cls, path: Path, options: dict[str, Any]) -> "KeyringFile":
        """An entry's settings come before the `options`, and those before the ones at the top of the file."""
        try:
            content = tomllib.loads(re.sub(r"\r\n?", "\n", read_text(path)))
        except ValueError as error:
            raise ValueError(f"{path} is not a keyring in TOML: {error}") from None
        listed = content.pop("keys", None)
        shared = _checked(content, path, "the top") | options
        if not (isinstance(listed, dict) and listed and all(isinstance(entry, dict) for entry in listed.values())):
            raise ValueError(f'{path} must name its keys, each as [keys.NAME] with key_file = "..." below it.')
        checked = {name: _checked(settings, path, f"[keys.{name}]") for name, settings in listed.items()}
        entries = [_entry(name, settings, shared, path) for name, settings in checked.items()]
        return cls(path, entries, shared.get("alpha", DetectorOptions.alpha))

    @property
    def sources(self) -> list[Path | str | None]:
        return [self.path, *(source for entry in self.entries for source in (*entry.files, *entry.config.sources))]

    def key_set(self, *, bare: bool = True) -> "KeySet":
        from hf_watermark.detection.key_set import KeyGroup, ring_of

        groups, parts = [], dict[object, Any]()
        for entry in self.entries:
            try:
                wording = read_wording(entry.config.ignore)
                (group,) = entry.config.groups([entry.key], wording, bare=bare, loaded_parts=parts)
                if entry.names is None:
                    group = group.named(entry.name)
                else:
                    group = KeyGroup.derived(group.settings, bytes(entry.key), entry.names, slips=entry.slips)
                groups.append(group.in_entry(entry.name, revoked=entry.revoked))
            except (ValueError, OSError) as error:
                raise ValueError(f"{self.path}, [keys.{entry.name}]: {error}") from None
        return ring_of(groups, self.alpha)


def _checked(settings: dict[str, Any], path: Path, place: str) -> dict[str, Any]:
    """No message repeats a value, or a long name: either may be a key in the wrong place."""
    for name, value in settings.items():
        if name in ("key", "key_b"):
            raise ValueError(
                f"{path}, {place}: a keyring holds no key. Say where it is, with {name}_file or {name}_env."
            )
        if name not in _TYPES:
            hint = ' A name with a dot needs quotes: [keys."v1.5"].' * isinstance(value, dict)
            shown = f" {name!r}" * (len(name) < 20)
            raise ValueError(
                f"{path}, {place}: unknown setting{shown}.{hint} Choose from: {', '.join(sorted(_TYPES))}."
            )
        expected = list if get_origin(_TYPES[name]) is list else _TYPES[name]
        has_type = isinstance(value, int | float if expected is float else expected)
        if not has_type or (expected is list and not all(isinstance(item, str) for item in value)):
            raise ValueError(f"{path}, {place}: {name} must be {_DESCRIPTIONS[expected]}.")
    return {name: _located(name, value, path.parent) for name, value in settings.items()}


def _located(name: str, value: Any, folder: Path) -> Any:
    """Paths count from the keyring's folder."""
    if name == "ignore":
        return [folder / item for item in value]
    if name.endswith("_file"):
        return folder / Path(value).expanduser()
    return str(folder / value) if name in ("detector", "tokenizer", "model") and (folder / value).is_dir() else value


def _entry(name: str, of_entry: dict[str, Any], shared: dict[str, Any], path: Path) -> Entry:
    place = f"{path}, [keys.{name}]"
    if "alpha" in of_entry:
        raise ValueError(f"{place}: alpha belongs to the whole ring. Put it at the top of the file.")
    # Of each pair, an entry's own choice replaces both.
    pairs = [("detector", "tokenizer"), ("key_file", "key_env"), ("key_b_file", "key_b_env")]
    replaced = {setting for pair in pairs if of_entry.keys() & pair for setting in pair}
    settings = {setting: value for setting, value in shared.items() if setting not in replaced} | of_entry
    settings["ignore"] = [*shared.get("ignore", ()), *of_entry.get("ignore", ())]
    if (key := _key(settings, "key", place)) is None:
        raise ValueError(f"{place}: say where its key is, with key_file or key_env.")
    names = settings.get("derive")
    if "derive_file" in settings:
        lines = read_text(settings["derive_file"]).splitlines()
        names = [*(names or ()), *filter(None, map(str.strip, lines))]
    files = [value for setting, value in settings.items() if setting.endswith("_file")]
    flags = {flag: settings.get(flag, False) for flag in ("revoked", "slips")}
    whole_key = GivenKey(key, _key(settings, "key_b", place), is_exact=settings.get("exact_key", False))
    return Entry(name, DetectorConfig.of(without_idle_delta(settings)), whole_key, names, files, **flags)


def _key(settings: dict[str, Any], which: str, place: str) -> str | None:
    file, variable = settings.get(f"{which}_file"), settings.get(f"{which}_env")
    if file and variable:
        raise ValueError(f"{place}: give {which}_file or {which}_env, not both.")
    if variable is None:
        return None if file is None else read_key(file, f"{which}_file in {place}")
    if (key := key_from_environment(variable)) is None:
        raise ValueError(f"{place}: the environment variable that {which}_env names is not set.")
    return key
