"""The names of the files inside an archive or a mail."""

import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

_IN_UTF8, _UNICODE_PATH = 0x800, 0x7075
_CYRILLIC_WORD = "[А-ЯЁЄЇЎ]+|[А-ЯЁЄЇЎ]?[а-яёєїў]+(?:[А-ЯЁЄЇЎ][а-яёєїў]{2,})*[А-ЯЁЄЇЎ]{0,2}|№"
# A zip file does not say which code page its names are in. Each is tried in turn, until every run of letters that are
# not ASCII looks right in it. macOS writes UTF-8 without saying so.
_LOOKS_RIGHT = {
    "utf-8": ".*",
    "cp850": "[À-ÿ]{1,2}",
    "cp866": _CYRILLIC_WORD,
    "cp932": "[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]+",
    "gbk": "[\u3000-\u303f\u4e00-\u9fff\uff01-\uff5e]+",
}


class DistinctNames:
    """Gives the second file of a name the folder `2/`, so that each has its own id and keeps its extension."""

    def __init__(self) -> None:
        self._counts = Counter[str]()

    def of(self, given: str) -> str:
        name = given
        while name in self._counts:
            self._counts[given] += 1
            name = f"{self._counts[given]}/{given}"
        self._counts[name] = 1
        return name


def names_in_zip(entries: Sequence[zipfile.ZipInfo], encoding: str | None) -> list[str]:
    """`zipfile` reads a name as code page 437 unless it is flagged as UTF-8. The user's `encoding` is a last resort."""
    stated = list(map(_stated_name, entries))
    unstated = [entry.orig_filename.encode("cp437") for entry, name in zip(entries, stated, strict=True) if not name]
    code_page = _code_page_of(b"/".join(unstated)) or encoding or "cp437"
    guessed = (name.decode(code_page, "replace").partition("\0")[0] for name in unstated)
    return [(name or next(guessed)).replace("\\", "/") for name in stated]


def _stated_name(entry: zipfile.ZipInfo) -> str | None:
    """WinRAR and Info-ZIP repeat a name in UTF-8, in an extra field, after a version and a checksum."""
    if entry.flag_bits & _IN_UTF8 or entry.orig_filename.isascii():
        return entry.filename or None
    extra = entry.extra
    while len(extra) >= 4:
        kind, size = (int.from_bytes(extra[at : at + 2], "little") for at in (0, 2))
        if kind == _UNICODE_PATH:
            return extra[9 : 4 + size].decode(errors="replace")
        extra = extra[4 + size :]
    return None


def _code_page_of(names: bytes) -> str | None:
    for code_page, pattern in _LOOKS_RIGHT.items():
        with suppress(UnicodeError):
            if all(re.fullmatch(pattern, run) for run in re.findall(r"[^\x00-\x7f]+", names.decode(code_page))):
                return code_page
    return None
