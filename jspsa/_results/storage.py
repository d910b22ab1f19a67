"""The files of checkpoints and saved results, which docs/checkpoints.md describes: a row of checksummed records."""

import contextlib
import hashlib
import json
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jspsa._core.types import PathLike, Tree
from jspsa._results.encoding import decode, encode

VERSION = 2
_FIRST_LINE = re.compile(rb"jspsa (\d{1,9}) (\d{1,19})\n")
_RECORD_LINE = re.compile(rb"(\d{1,19}) ([^\n]+)\n")
_DIGEST_BYTES = 32
_RESTORE = "Restore a copy, or give another path."
_LEAST_APPENDED = 2**16  # bytes; a smaller file is not worth writing anew


class Record(NamedTuple):
    notes: dict[str, Any]
    tree: Tree


def write(path: PathLike, kind: str, notes: dict[str, Any], tree: Tree) -> None:
    File(path, kind).write(Record(notes, tree))


def read(path: PathLike, kind: str) -> list[Record]:
    return File(path, kind).read()


def _first_line(length: int) -> bytes:
    return b"jspsa %d %019d\n" % (VERSION, length)


_START = len(_first_line(0))


class File:
    """A file that is whole whenever the process dies. `version` is that of what was last read or written."""

    def __init__(self, path: PathLike, kind: str) -> None:
        self.path, self.kind, self.version = os.path.expanduser(path), kind, VERSION
        self._first_size = self._size = self._count = 0
        self._digest, self._shared = b"", False  # the checksum at its end, and whether another may know it too
        self._headers: dict[bytes, int] = {}

    def write(self, record: Record) -> None:
        """Replace the file, in one step, by one with this record."""
        self._size, self._count, self._digest, self._headers, self._shared = 0, 0, b"", {}, False
        parts, target = self._parts(record), Path(self.path).resolve()
        size = _START + sum(map(len, parts))
        draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
        try:
            with self._explained(), open(draft, "xb") as file:
                file.writelines([_first_line(size - _START), *parts])
                _sync(file)
                file.close()
                os.replace(draft, target)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()
        self.version, self._first_size, self._size, self._count, self._digest = VERSION, size, size, 1, parts[-1]

    def append(self, record: Record, *, sync: bool) -> bool:
        """Add a record, or return False if the file should be written anew: it has doubled, or is another's now.

        Without `sync`, the record outlives the process at once, and a power cut once the system has stored it.
        """
        if not self._size or self._size > 2 * self._first_size + _LEAST_APPENDED or not os.path.exists(self.path):
            return False
        size, self._size = self._size, 0  # until this has gone well
        with self._explained(), open(self.path, "r+b") as file:
            if not _lock(file) and self._shared:
                return False
            file.seek(size - _DIGEST_BYTES)
            if file.read(_DIGEST_BYTES + 1) != self._digest:
                return False
            parts = self._parts(record)
            try:
                file.writelines(parts)
                end = file.tell()
                if sync:  # the first line promises only what is on disk
                    _sync(file)
                    file.seek(0)
                    file.write(_first_line(end - _START))
                file.flush()
            except OSError:
                os.ftruncate(file.fileno(), size)
                raise
        self._size, self._count, self._digest = end, self._count + 1, parts[-1]
        return True

    def _parts(self, record: Record) -> list[Any]:
        arrays: list[tuple[int, np.ndarray]] = []
        header = json.dumps({"kind": self.kind, "notes": record.notes, "tree": encode(record.tree, arrays)}).encode()
        data = [np.ascontiguousarray(array).reshape(-1).view(np.uint8).data for _, array in arrays]
        earlier = self._headers.setdefault(header, self._count)
        parts = [b"%d %s\n" % (sum(map(len, data)), header if earlier == self._count else b"%d" % earlier), *data]
        return [*parts, _checksum(self._digest, *parts)]

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write the {self.kind} {self.path!r}: {error.strerror or error}. An earlier file there is "
                "untouched. Free some space, or choose a folder that exists and can be written.",
            ) from error

    def read(self) -> list[Record]:
        """The records, or a `ValueError` that says why not."""
        if Path(self.path).is_dir():
            raise self._refusal("it is a folder. Give the path of a file.")
        with open(self.path, "rb") as file:
            first = file.readline(40)
            if not (match := _FIRST_LINE.fullmatch(first)):
                raise self._refusal("it is empty, cut short, damaged or not written by jspsa. Give another path.")
            self.version, promised = int(match[1]), int(match[2])
            if self.version > VERSION:
                raise self._refusal(
                    f"its format, version {self.version}, is newer than this release's, {VERSION}. Upgrade jspsa."
                )
            body = file.read()
        if len(body) < promised:
            raise self._refusal(f"it is cut short, with {len(body):,} bytes of {promised:,}. {_RESTORE}")
        pieces = list(_only_piece(first, body) if self.version == 1 else _pieces(body))
        if not pieces or pieces[-1][2] < promised:
            raise self._refusal(f"it is damaged, for its checksum does not match. {_RESTORE}")
        try:
            headers: list[Any] = []
            for text, _, _ in pieces:
                headers.append(headers[int(text)] if text.isdigit() else json.loads(text))
            records = [Record(dict(h["notes"]), decode(h["tree"], p[1])) for h, p in zip(headers, pieces, strict=True)]
            kind = headers[0]["kind"]
        except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
            raise self._refusal(f"its contents are damaged. {_RESTORE}") from error
        if kind != self.kind:
            raise self._refusal(f"it holds a {kind}, not a {self.kind}. Give another path.")
        if self.version == VERSION and len(first) == _START:
            end = pieces[-1][2]
            self._first_size, self._size, self._count = _START + pieces[0][2], _START + end, len(pieces)
            self._digest, self._headers, self._shared = body[end - _DIGEST_BYTES : end], {}, True
        return records

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"Cannot load the {self.kind} {self.path!r}: {reason} The file is left as it is.")


def _pieces(body: bytes) -> Iterator[tuple[bytes, memoryview, int]]:
    """The header, the data and the end of each record, up to the first that is not whole."""
    view, start, digest = memoryview(body), 0, b""
    while match := _RECORD_LINE.match(body, start):
        end = match.end() + int(match[1])
        digest = _checksum(digest, view[start:end])
        if digest != view[end : end + _DIGEST_BYTES]:
            return
        start = end + _DIGEST_BYTES
        yield match[2], view[match.end() : end], start


def _only_piece(first: bytes, body: bytes) -> Iterator[tuple[bytes, memoryview, int]]:
    """Format 1 has one record, with no size before its header."""
    content, end = memoryview(body)[:-_DIGEST_BYTES], body.find(b"\n") + 1
    if _checksum(first, content) == body[-_DIGEST_BYTES:]:
        yield body[:end], content[end:], len(body)


def _checksum(*parts: Any) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.digest()


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _lock(file: BinaryIO) -> bool:
    """Keep other processes from appending at the same time. Not every system can."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX)
    except (ImportError, OSError):
        return False
    return True
