"""The solves of a fit or another study, stored as they end.

A study is a function of its case and seed. So to resume one, it is run again, and finds its solves here.
The file is a line of JSON, then records: a key, a count, that many float64s, and a checksum.
"""

import hashlib
import json
import os
import struct
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.errors import InputError
from fem_epi.output.fingerprint import changed_items

FORMAT = 2  # in 1, a border between districts had one density for both sides
NAME = ".fem-epi-solves"
_HEAD = struct.Struct("<16sI")
_CHECKSUM = struct.Struct("<I")

Constants = Mapping[str, float]


class Journal:
    """A context manager. `fingerprint` describes all on which a solve depends but its constants."""

    def __init__(self, folder: Path, fingerprint: dict[str, Any], resume: bool, command: str = "fit") -> None:
        path = folder / (NAME if command == "fit" else f"{NAME}-{command}")
        self._noun, self._places = "fit" if command == "fit" else "study", dict[bytes, tuple[int, int]]()
        if not resume or path.is_symlink():
            path.unlink(missing_ok=True)
        self._file = path.open("a+b")
        try:
            self._file.seek(0)
            self._begin(path, fingerprint)
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def get(self, task: str, batch: Sequence[Constants]) -> Floats | None:
        if (place := self._places.get(_key(task, batch))) is None:
            return None
        self._file.seek(place[0])
        return np.frombuffer(self._file.read(place[1]), "<f8").astype(float)

    def add(self, task: str, batch: Sequence[Constants], numbers: Floats) -> None:
        record = _HEAD.pack(_key(task, batch), len(numbers)) + numbers.astype("<f8").tobytes()
        self._write(record + _CHECKSUM.pack(zlib.crc32(record)))

    def _write(self, data: bytes) -> None:
        try:
            self._file.write(data)
            self._file.flush()
        except OSError as error:  # a full disk names no file
            with suppress(OSError):  # closing tries to write it again
                self._file.close()
            raise OSError(error.errno, error.strerror, self._file.name) from None

    def _begin(self, path: Path, fingerprint: dict[str, Any]) -> None:
        line = self._file.readline()
        if not line.endswith(b"\n"):
            self._start_anew(fingerprint)
            return
        try:
            header = json.loads(line)
            found, before = header["format"], dict(header["fingerprint"])
        except (ValueError, LookupError, TypeError, RecursionError):
            raise InputError(f"{path}: is damaged. Start again without --resume.") from None
        if found not in (1, FORMAT):
            raise InputError(f"{path}: has format {found}, not {FORMAT}. Start again without --resume.")
        # Such solves are not today's, and such densities at the start cannot be compared with today's.
        if is_outdated := found == 1 and bool(before.get("the mesh's regions")):
            before |= {key: item for key, item in fingerprint.items() if key.startswith("initial.")}
        if changed := changed_items(before, fingerprint):
            raise InputError(
                f"--resume: changed since this {self._noun} began: "
                f"{', '.join(changed[:20])}. Undo the change (give the same --set flags), or start again "
                "without --resume."
            )
        if is_outdated:
            self._start_anew(fingerprint)
        else:
            self._index()

    def _start_anew(self, fingerprint: dict[str, Any]) -> None:
        self._file.truncate(0)
        self._write(json.dumps({"format": FORMAT, "fingerprint": fingerprint}).encode() + b"\n")

    def _index(self) -> None:
        """Up to the first record that a kill has torn."""
        file, size = self._file, os.fstat(self._file.fileno()).st_size
        while (start := file.tell()) + _HEAD.size <= size:
            head = file.read(_HEAD.size)
            key, count = _HEAD.unpack(head)
            data = file.read(min(8 * count, size))
            if file.read(_CHECKSUM.size) != _CHECKSUM.pack(zlib.crc32(head + data)):
                break
            self._places[key] = start + _HEAD.size, len(data)
        file.truncate(start)


def _key(task: str, batch: Sequence[Constants]) -> bytes:
    return hashlib.blake2b(repr((task, list(batch))).encode(), digest_size=16).digest()
