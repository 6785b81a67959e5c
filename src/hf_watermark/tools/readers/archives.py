"""Zip and tar archives. Members are only read, and their names are never used as paths."""

import io
import itertools
import re
import stat
import tarfile
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from operator import itemgetter
from typing import IO, Any, BinaryIO

from hf_watermark._util.decoding import Note, detected_codec, is_utf8
from hf_watermark.tools.readers.rows import DAMAGE, Member, Row, Source, open_zip

# What reading a member may raise.
MEMBER_DAMAGE = (*DAMAGE, zipfile.BadZipFile, tarfile.TarError, NotImplementedError, OverflowError, ValueError)
_ENCRYPTED = 0x1
_IN_UTF8, _UNICODE_PATH = 0x800, 0x7075
# A zip file does not say which code page its names are in. Windows writes these.
_CODE_PAGES = ("cp850", "cp866", "cp932", "cp949", "gb18030", "cp1252")
# Hidden files that programs make, and that hold nobody's writing.
_HOUSEKEEPING = re.compile(r"(?:^|/)(?:__MACOSX/|\.DS_Store$|\._|~\$|\.~lock)")
_LINK = "it is a link or a special file, and these are not followed."


def is_hidden(name: str) -> bool:
    """Word keeps a lock file, whose name begins with ~$, beside each open document."""
    return name == "__MACOSX" or (name.startswith((".", "~$")) and name not in (".", ".."))


def read_zip(source: Source) -> Iterator[Row]:
    with source.open() as file:
        if not source.head().startswith(file.read(2)):
            raise ValueError("it is a zip file that was compressed again. Unpack it once.")
        with open_zip(file) as archive:
            entries = archive.infolist()
            source.allowance.take(size=sum(entry.file_size for entry in entries), members=len(entries))
            named = sorted(zip(names_in_zip(entries, source.encoding), entries, strict=True), key=itemgetter(0))
            members = [Member(name, _opener(archive, entry)) for name, entry in named if not name.endswith("/")]
            yield from _hidden_note(members)
            yield from _shown(members)


def read_tar(source: Source) -> Iterator[Row]:
    with source.as_bytes() as stream:

        def counted() -> Iterator[Member | None]:
            for member in _tar_members(stream):
                source.allowance.take(members=1)
                yield member

        yield from _hidden_note(filter(None, counted()))  # Meets the limit before any member is read.
        stream.seek(0)
        yield from _shown(filter(None, _tar_members(stream)))


def _is_hidden(member: Member) -> bool:
    return any(map(is_hidden, member.name.split("/")))


def _hidden_note(members: Iterable[Member]) -> list[Note]:
    count = sum(_is_hidden(member) and not _HOUSEKEEPING.search(member.name) for member in members)
    return [Note(f"The archive's hidden files ({count:,}) are not read.", "Unpack it, and name them.")] * bool(count)


def _shown(members: Iterable[Member]) -> Iterator[Row]:
    number, names = 0, DistinctNames()
    for number, member in enumerate(itertools.filterfalse(_is_hidden, members), 1):
        yield number, member._replace(name=names.of(member.name))
    if not number:
        raise ValueError("it is an archive that holds no files, or only hidden ones.")


def _opener(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Any:
    if entry.flag_bits & _ENCRYPTED:
        return ValueError("it is encrypted. Unpack it with its password first.")
    if stat.S_ISLNK(entry.external_attr >> 16):
        return ValueError(_LINK)
    if entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return partial(archive.open, entry)
    return lambda: _SmallSteps(archive.open(entry))


class _SmallSteps(io.BufferedIOBase):
    """`zipfile` unpacks whatever it reads of bzip2 or LZMA at once, and 4 KiB of those can be gigabytes."""

    _STEP = 64

    def __init__(self, member: Any) -> None:
        self._member = member
        member.MIN_READ_SIZE = self._STEP

    def read(self, size: int | None = -1) -> bytes:
        """This may return a little more than `size`."""
        content = bytearray()
        while (size is None or not 0 <= size <= len(content)) and (step := self._member.read1(self._STEP)):
            content += step
        return bytes(content)


def _tar_members(stream: BinaryIO) -> Iterator[Member | None]:
    """Yield None for a folder. `tarfile` ends in silence at a damaged header, so we look for the next one."""
    block, skipped = stream.read(tarfile.BLOCKSIZE), 0
    while block:
        with suppress(tarfile.TarError, ValueError, OverflowError, RecursionError):
            # The stream is read no further than each header needs.
            archive = tarfile.open(fileobj=_Rewound(block, stream), mode="r|", bufsize=tarfile.BLOCKSIZE)  # noqa: SIM115
            while (entry := archive.next()) is not None:
                vars(archive)["members"].clear()  # Or memory would grow with each.
                opener: Any = partial(archive.extractfile, entry)
                is_plain = entry.isfile() and not entry.issparse()
                name = entry.name.removeprefix("./")
                yield None if entry.isdir() else Member(name, opener if is_plain else ValueError(_LINK))
        has_lost = has_ended = False
        while (block := stream.read(tarfile.BLOCKSIZE)) and block[257:262] != b"ustar":
            has_lost, has_ended = has_lost or any(block), True
        if has_lost:
            skipped += 1
            yield Member(f"damaged part {skipped}", ValueError("its name and size are damaged, so it cannot be read."))
        elif not (block or has_ended):
            yield Member("the rest", ValueError("it is missing, since the archive is cut short."))


class _Rewound(io.RawIOBase):
    """A stream, with the `block` that was last read from it put back."""

    def __init__(self, block: bytes, stream: IO[bytes]) -> None:
        self._block, self._stream = block, stream

    def read(self, size: int = -1) -> bytes:
        block, self._block = self._block, b""
        return block or self._stream.read(size)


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
    """`zipfile` reads a name as code page 437 unless it is flagged as UTF-8. macOS writes UTF-8 without the flag."""
    stated = list(map(_stated_name, entries))
    unstated = [entry.orig_filename.encode("cp437") for entry, name in zip(entries, stated, strict=True) if not name]
    names = b" ".join(unstated)
    code_page = "utf-8" if is_utf8(io.BytesIO(names)) else encoding or detected_codec(names, _CODE_PAGES)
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
