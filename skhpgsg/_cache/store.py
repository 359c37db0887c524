"""The SQLite file behind CachedFunction. docs/formats.md describes it."""

import hashlib
import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .._core.jit import Array
from .._core.ledger import Labels, row_keys
from ..exceptions import CacheError

APPLICATION_ID = int.from_bytes(b"hpSG")
FORMAT_VERSION = 2
_LOCK_TIMEOUT_SECONDS = 600
_DAMAGED = "Restore it from a copy, or move it aside and start a new one."


class Store:
    """One function's evaluations in a file that other functions and processes may share."""

    def __init__(self, path: Path, function_key: str) -> None:
        self._path, self._function = path, bytes.fromhex(function_key)
        self._columns: slice | list[int] = slice(None)
        with self._explaining_errors():
            path.parent.mkdir(parents=True, exist_ok=True)
            # The default rollback journal, since WAL does not work on network file systems.
            self._db = sqlite3.connect(path, _LOCK_TIMEOUT_SECONDS, isolation_level=None)
            try:
                self._prepare()
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        self._db.close()

    def name_inputs(self, names: Sequence[str], any_order: bool) -> None:
        if any_order:
            self._columns, names = np.argsort(names).tolist(), sorted(names)
        self._function = hashlib.blake2b(
            self._function + repr(list(names)).encode(), digest_size=16
        ).digest()

    def look_up(self, points: Array) -> dict[int, tuple[Array, Labels | None]]:
        """Return the stored values by row of `points`."""
        query = "SELECT value, checksum, labels FROM evaluations WHERE function = ? AND point = ?"
        found = {}
        with self._explaining_errors(), self._transaction("DEFERRED"):
            for row, point in enumerate(row_keys(points[:, self._columns])):
                for value, checksum, labels in self._db.execute(query, (self._function, point)):
                    if not isinstance(value, bytes) or checksum != self._checksum(
                        point, value, labels
                    ):
                        raise self._error(f"is damaged: a checksum is wrong. {_DAMAGED}")
                    found[row] = np.frombuffer(value, "<f8"), _read_labels(labels)
        return found

    def save(self, points: Array, values: Array, labels: Labels | None) -> None:
        """Return once the values are on the disk."""
        pairs = zip(
            row_keys(points[:, self._columns]),
            (row.astype("<f8").tobytes() for row in values),
            strict=True,
        )
        text = None if labels is None else json.dumps(labels)
        rows = [
            (self._function, point, v, self._checksum(point, v, text), text) for point, v in pairs
        ]
        with self._explaining_errors(), self._transaction("IMMEDIATE"):
            self._db.executemany("INSERT OR REPLACE INTO evaluations VALUES (?, ?, ?, ?, ?)", rows)

    def _checksum(self, point: bytes, value: bytes, labels: str | None) -> int:
        return zlib.crc32(self._function + point + value + str(labels or "").encode())

    def _prepare(self) -> None:
        # SQLite takes a file of one byte for an empty database, and would write over it.
        if self._path.stat().st_size == 1:
            raise self._foreign()
        # The write lock also shows that the file is writable, before any call is paid for.
        with self._transaction("IMMEDIATE"):
            if self._path.stat().st_size == 0:
                self._db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                self._db.execute("PRAGMA user_version = 1")
                self._db.execute(
                    "CREATE TABLE evaluations (function BLOB, point BLOB, value BLOB, "
                    "checksum INTEGER, PRIMARY KEY (function, point)) WITHOUT ROWID"
                )
            if self._pragma("application_id") != APPLICATION_ID:
                raise self._foreign()
            if (version := self._pragma("user_version")) not in (1, FORMAT_VERSION):
                raise self._error(
                    f"has format version {version}, which is newer than this release's "
                    f"{FORMAT_VERSION}. Upgrade skhpgsg, or choose another path."
                )
            if (verdict := self._pragma("quick_check(1)")) != "ok":
                raise self._error(f"is damaged: {verdict}. {_DAMAGED}")
            if version == 1:
                self._db.execute("ALTER TABLE evaluations ADD COLUMN labels TEXT")
                self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    def _pragma(self, name: str) -> object:
        return self._db.execute(f"PRAGMA {name}").fetchone()[0]

    @contextmanager
    def _transaction(self, kind: str) -> Iterator[None]:
        self._db.execute(f"BEGIN {kind}")
        with self._db:
            yield

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except CacheError:
            raise
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_NOTADB:
                raise self._foreign() from error
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
                raise self._error(f"is damaged: {error}. {_DAMAGED}") from error
            raise self._error(
                f"cannot be used: {error}. If the disk is full, free some space; otherwise check "
                "the path and its permissions. What the file held is intact."
            ) from error

    def _foreign(self) -> CacheError:
        return self._error("is not a skhpgsg cache, and was left alone. Choose another path.")

    def _error(self, problem: str) -> CacheError:
        return CacheError(f"The cache file {self._path} {problem}")


def _read_labels(text: str | None) -> Labels | None:
    if text is None:
        return None
    names, from_dict = json.loads(text)
    return Labels(tuple(names), from_dict)
