"""Compressed files as streams, and the limit on what anything may unpack to."""

import bz2
import gzip
import io
import lzma
import math
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO

from hf_watermark._util.notes import AdvisedError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MIB = 2**20
# Prose shrinks to about a third, and only a bomb to a hundredth.
_FREE, _RATIO = 256 * MIB, 100
MAX_MEMBERS = 200_000
# `zipfile` holds an archive's whole list of members, which takes ten times its bytes.
_MAX_DIRECTORY = 32 * MIB
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zstd.ZstdError)
EXTENSIONS = (".gz", ".bz2", ".xz", ".zst", ".zstd")
_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": zstd.open,
}


def check_growth(unpacked: int, packed: float, *, free: int = _FREE, ratio: int = _RATIO) -> None:
    if unpacked > free + ratio * packed:
        raise ValueError(
            f"it unpacks to more than the limit of {free // MIB} MiB plus {ratio} times its size. If you trust it, "
            "unpack or export it yourself."
        )


class Allowance:
    """What a file of `size` bytes may unpack to, with all the archives inside it. That is never over `most` bytes."""

    def __init__(self, size: float = math.inf, most: float = math.inf) -> None:
        self._packed, self._most, self._unpacked, self._members = size, most, 0, 0

    def take(self, *, size: int = 0, members: int = 0) -> None:
        self._unpacked += size
        self._members += members
        if members and self._members > MAX_MEMBERS:
            raise ValueError(f"it holds more than the limit of {MAX_MEMBERS:,} files. Split it.")
        if self._unpacked > self._most:
            raise ValueError(f"it unpacks to more than the limit of {self._most:,} bytes. Unpack it, or split it.")
        check_growth(self._unpacked, self._packed)


class _ShortReads:
    """Acts as a file, but refuses a long read."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def read(self, size: int = -1) -> bytes:
        if size > _MAX_DIRECTORY:
            raise AdvisedError(f"its list of files is longer than the limit of {_MAX_DIRECTORY // MIB} MiB. Split it.")
        return self._file.read(size)


def open_zip(file: BinaryIO) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(_ShortReads(file))
    except AdvisedError:
        raise
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError, OSError):
        raise ValueError("it is a damaged zip file, or is cut short.") from None


def check_zip(file: BinaryIO, *, free: int, ratio: int) -> None:
    """`zipfile` never yields more than the sizes that an archive declares."""
    with open_zip(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    check_growth(unpacked, file.seek(0, io.SEEK_END), free=free, ratio=ratio)
    file.seek(0)


def opener_for(head: bytes) -> Callable[[Any], Any] | None:
    return next((opener for signature, opener in _OPENERS.items() if re.match(signature, head)), None)


class Unpacked(io.RawIOBase):
    """Ends where the file is damaged, so that the rows before are not lost, and keeps the cause in `damage`."""

    def __init__(self, file: BinaryIO, opener: Callable[[Any], Any]) -> None:
        self.damage: str | None = None
        self._file, self._opener = file, opener
        self.seek(0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (offset, whence) == (0, io.SEEK_SET):
            self._file.seek(0)
            self._stream, self._position, self._has_ended = self._opener(self._file), 0, False
        elif (offset, whence) != (0, io.SEEK_CUR):
            raise io.UnsupportedOperation("A compressed file can only be read again from its start.")
        return self._position

    def readinto(self, buffer: Any) -> int:
        try:
            chunk = b"" if self._has_ended else self._stream.read1(len(buffer))
        except DAMAGE as error:
            self.damage, self._has_ended, chunk = str(error), True, b""
        buffer[: len(chunk)] = chunk
        self._position += len(chunk)
        check_growth(self._position, self._file.tell())
        return len(chunk)
