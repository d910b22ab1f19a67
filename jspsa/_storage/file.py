"""The files of checkpoints and saved results, which docs/checkpoints.md describes: a row of checksummed records."""

import contextlib
import hashlib
import json
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jspsa._core.types import PathLike, Tree
from jspsa._storage.encoding import decode, encode

VERSION = 3
_FIRST_LINE = re.compile(rb"jspsa (\d{1,9}) (\d{1,19})\n")
_RECORD_LINE = re.compile(rb"(\d{1,19}) ([^\n]+)\n")
_DIGEST_BYTES = 32
_RESTORE = "Restore a copy, or give another path."
_LEAST_APPENDED = 2**16  # bytes; a smaller file is not worth writing anew
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0)  # seconds; on Windows a scanner or a reader holds a file for a moment


class Record(NamedTuple):
    notes: dict[str, Any]
    tree: Tree


def _first_line(length: int) -> bytes:
    return b"jspsa %d %019d\n" % (VERSION, length)


_START = len(_first_line(0))


class File:
    """A file that is whole whenever the process dies. `version` is that of what was last read or written."""

    def __init__(self, path: PathLike, kind: str) -> None:
        self.path, self.kind, self.version = os.path.expanduser(path), kind, VERSION
        self._first_size = self._size = self._count = 0
        self._seen: tuple[int, bytes] | None = None  # its size and its last checksum, when it was read or written
        self._headers: dict[bytes, int] = {}
        self._locks: contextlib.ExitStack | None = None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers waiting, where the system can."""
        if self._locks is not None:
            yield
            return
        try:
            with contextlib.ExitStack() as self._locks:
                _lock(self.path, self._locks)
                yield
        finally:
            self._locks = None

    @property
    def is_stale(self) -> bool:
        """Whether another has written it since."""
        return self._seen is not None and self._look() not in (self._seen, None)

    def write(self, record: Record) -> None:
        """Replace the file, in one step, by one with this record."""
        target = Path(self.path).resolve()
        draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
        with self._writing():
            self._size, self._count, self._headers = 0, 0, {}
            parts = self._parts(record, b"")
            size = _START + sum(map(len, parts))
            try:
                with open(draft, "xb") as file:
                    with contextlib.suppress(OSError):
                        shutil.copymode(target, draft)
                    file.writelines([_first_line(size - _START), *parts])
                    _sync(file)
                _lock(draft, self._locks)
                _rename(draft, target)
            finally:
                with contextlib.suppress(OSError):
                    draft.unlink()
            self.version, self._first_size, self._size, self._count = VERSION, size, size, 1

    def append(self, record: Record, *, sync: bool) -> bool:
        """Add a record, or return False if the file should be written anew: it has doubled, or is not whole.

        Without `sync`, the record outlives the process at once, and a power cut once the system has stored it.
        """
        with self._writing() as found:
            if not found or found[0] != self._size or self._size > 2 * self._first_size + _LEAST_APPENDED:
                return False
            size, self._size = self._size, 0  # until this has gone well
            with open(self.path, "r+b") as file:
                file.seek(size)
                try:
                    file.writelines(self._parts(record, found[1]))
                    end = file.tell()
                    if sync:  # the first line promises only what is on disk
                        _sync(file)
                        file.seek(0)
                        file.write(_first_line(end - _START))
                    file.flush()
                except OSError:
                    os.ftruncate(file.fileno(), size)
                    raise
            self._size, self._count = end, self._count + 1
        return True

    def _look(self) -> tuple[int, bytes] | None:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError), open(self.path, "rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - _DIGEST_BYTES, 0))
            return size, file.read()
        return None

    def _parts(self, record: Record, digest: bytes) -> list[Any]:
        arrays: list[tuple[int, np.ndarray]] = []
        header = json.dumps({"kind": self.kind, "notes": record.notes, "tree": encode(record.tree, arrays)}).encode()
        data = [np.ascontiguousarray(array).reshape(-1).view(np.uint8).data for _, array in arrays]
        earlier = self._headers.setdefault(header, self._count)
        parts = [b"%d %s\n" % (sum(map(len, data)), header if earlier == self._count else b"%d" % earlier), *data]
        return [*parts, _checksum(digest, *parts)]

    @contextlib.contextmanager
    def _writing(self) -> Iterator[tuple[int, bytes] | None]:
        try:
            with self.locked():
                if (found := self._look()) and self._seen not in (found, None):
                    raise ValueError(
                        f"Another run has written the {self.kind} {self.path!r} since this one did, and that work is "
                        "left as it is. Repeat the call to go on from it, or give each run a path of its own."
                    )
                self._seen = None
                try:
                    yield found
                finally:
                    self._seen = self._look()
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write the {self.kind} {self.path!r}: {error.strerror or error}. An earlier file there is "
                "untouched. Free some space, or choose a folder that exists and can be written.",
            ) from error

    def read(self, *others: str) -> list[Record]:
        """The records, or a `ValueError` that says why not. It may be of these `others` kinds too."""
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
        if kind not in (self.kind, *others):
            raise self._refusal(f"it holds a {kind}, not a {self.kind}. Give another path.")
        self.kind, self._seen, self._headers = kind, (len(first) + len(body), body[-_DIGEST_BYTES:]), {}
        self._first_size, self._count = _START + pieces[0][2], len(pieces)
        self._size = _START + pieces[-1][2] if self.version == VERSION and len(first) == _START else 0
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


def _lock(path: PathLike, locks: Any) -> None:
    with contextlib.suppress(ImportError, OSError):
        import fcntl

        while True:
            file = locks.enter_context(open(path, "r+b"))  # noqa: SIM115
            fcntl.flock(file, fcntl.LOCK_EX)
            locks.callback(fcntl.flock, file, fcntl.LOCK_UN)  # a forked child would keep it beyond `close`
            if os.path.samestat(os.fstat(file.fileno()), os.stat(path)):  # or else it was replaced in the meantime
                return


def _rename(draft: Path, target: Path) -> None:
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            os.replace(draft, target)
            break
        time.sleep(pause)
    else:
        os.replace(draft, target)
    with contextlib.suppress(OSError):  # not every system lets a folder be flushed
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
