"""The SQLite file behind CachedFunction. docs/formats.md describes it."""

import errno
import json
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._core.jit import Array
from .._core.ledger import Labels, row_keys
from .._core.warn import warn
from ..exceptions import CacheError

T = TypeVar("T")
Stored = tuple[Array, Labels | None]

APPLICATION_ID = int.from_bytes(b"hpSG")
FORMAT_VERSION = 2
_SECONDS_PER_TRY = 0.25  # SQLite is deaf to Ctrl-C while it waits for a lock
_SECONDS_TO_WARN = 3  # other fits hold a lock for milliseconds
_SECONDS_TO_GIVE_UP = 600
_MAX_NAMESAKES = 50
_DAMAGED = "Restore it from a copy, or move it aside and start a new one."

_FORMAT_1 = [
    f"PRAGMA application_id = {APPLICATION_ID}",
    "PRAGMA user_version = 1",
    "CREATE TABLE evaluations (function BLOB, point BLOB, value BLOB, checksum INTEGER, "
    "PRIMARY KEY (function, point)) WITHOUT ROWID",
]
_FORMAT_1_TO_2 = [
    "ALTER TABLE evaluations ADD COLUMN labels TEXT",
    "CREATE TABLE functions (key BLOB PRIMARY KEY, title TEXT, name TEXT, automatic INTEGER, "
    "version TEXT, vectorized INTEGER, labels TEXT)",
    "CREATE TABLE old_keys (key BLOB PRIMARY KEY, heir TEXT)",
    "INSERT INTO old_keys SELECT DISTINCT function, NULL FROM evaluations",
    "PRAGMA user_version = 2",
]


class Identity(NamedTuple):
    """The first columns of the table of functions."""

    key: bytes
    title: str  # what the user calls f, and for an automatic name a space and a hash of its data
    name: str
    automatic: bool
    version: str


class Namesake(NamedTuple):
    key: bytes
    title: str
    name: str


class Store:
    """A file of evaluations that several functions and processes may share."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._explaining_errors():
            path.parent.mkdir(parents=True, exist_ok=True)
            # The default rollback journal, since WAL does not work on network file systems.
            self._db = sqlite3.connect(path, timeout=_SECONDS_PER_TRY, isolation_level=None)
            try:
                # SQLite takes a file of one byte for an empty database, and would write over it.
                if path.stat().st_size == 1:
                    raise self._foreign()
                # The write lock also shows that the file is writable, before any call is paid for.
                self._transact("IMMEDIATE", self._prepare)
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        self._db.close()

    def look_up(self, key: bytes, points: Array) -> dict[int, Stored]:
        """Return the stored values by row of `points`."""
        query = "SELECT * FROM evaluations WHERE function = ? AND point = ?"

        def read() -> dict[int, Stored]:
            return {
                row: self._decode(*found)
                for row, point in enumerate(row_keys(points))
                for found in self._db.execute(query, (key, point))
            }

        return self._transact("DEFERRED", read)

    def widths(self, key: bytes) -> list[int]:
        query = "SELECT DISTINCT length(point) / 8 FROM evaluations WHERE function = ? ORDER BY 1"
        return [width for (width,) in self._select(query, key)]

    def points(self, key: bytes, n_inputs: int, limit: int | None) -> Array:
        query = "SELECT point FROM evaluations WHERE function = ? AND length(point) = ? LIMIT ?"
        rows = self._select(query, key, 8 * n_inputs, -1 if limit is None else limit)
        return np.frombuffer(b"".join(point for (point,) in rows), "<f8").reshape(-1, n_inputs)

    def save(
        self,
        f: Identity,
        points: Array,
        values: Array,
        labels: Labels | None,
        vectorized: bool | None,
    ) -> None:
        """Return once the values are on the disk."""
        text = None if labels is None else json.dumps(labels)
        pairs = zip(row_keys(points), (row.astype("<f8").tobytes() for row in values), strict=True)
        rows = [(f.key, point, v, _checksum(f.key, point, v, text), text) for point, v in pairs]

        def write() -> None:
            self._db.execute(
                "INSERT INTO functions VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (key) DO UPDATE "
                "SET vectorized = excluded.vectorized, labels = coalesce(labels, excluded.labels)",
                (*f, vectorized, text if np.isfinite(values).any() else None),
            )
            self._db.executemany("INSERT OR REPLACE INTO evaluations VALUES (?, ?, ?, ?, ?)", rows)

        self._transact("IMMEDIATE", write)

    def habits(self, key: bytes) -> tuple[bool, Labels | None] | None:
        """Return whether a function takes batches, and its first labels. None: it is unknown."""
        rows = self._select("SELECT vectorized, labels FROM functions WHERE key = ?", key)
        return (bool(rows[0][0]), _read_labels(rows[0][1])) if rows else None

    def namesakes(self, f: Identity) -> list[Namesake]:
        """Return other functions that Python calls as it calls f, first those with its data."""
        title = f.title.partition(" ")[0] + " "
        rows = self._select(
            "SELECT key, title, name FROM functions WHERE instr(title || ' ', ?) = 1 "
            "AND version = ? AND name != ? AND (automatic OR ?) "
            "ORDER BY title = ? DESC, rowid DESC LIMIT ?",
            *(title, f.version, f.name, f.automatic, f.title, _MAX_NAMESAKES),
        )
        return [Namesake(*row) for row in rows]

    def has_title(self, title: str) -> bool:
        return bool(self._select("SELECT 1 FROM functions WHERE automatic AND title = ?", title))

    def has_name(self, f: Identity) -> bool:
        query = "SELECT 1 FROM functions WHERE name = ? AND version = ? AND key != ?"
        return bool(self._select(query, f.name, f.version, f.key))

    def count(self, key: bytes) -> int:
        return self._select("SELECT count(*) FROM evaluations WHERE function = ?", key)[0][0]

    def has_old_keys(self) -> bool:
        return bool(self._select("SELECT 1 FROM old_keys LIMIT 1"))

    def inherit(self, f: Identity, old_key: bytes) -> None:
        """Copy the values that an earlier release stored under another key, if there are any.

        The old key may miss edits that the automatic name sees, so only one such name gets them.
        """

        def copy() -> None:
            query = "SELECT vectorized, labels FROM functions WHERE key = ?"
            if habits := self._db.execute(query, (old_key,)).fetchone():
                self._db.execute("INSERT OR IGNORE INTO old_keys VALUES (?, NULL)", (old_key,))
            query = "SELECT 1 FROM old_keys WHERE key = ? AND (coalesce(heir = ?, 1) OR NOT ?)"
            if not self._db.execute(query, (old_key, f.name, f.automatic)).fetchall():
                return
            query = "SELECT * FROM evaluations WHERE function = ?"
            for row in self._db.execute(query, (old_key,)).fetchall():
                self._decode(*row)
                _, point, value, _, labels = row
                self._db.execute(
                    "INSERT OR IGNORE INTO evaluations VALUES (?, ?, ?, ?, ?)",
                    (f.key, point, value, _checksum(f.key, point, value, labels), labels),
                )
            self._db.execute(
                "INSERT OR IGNORE INTO functions VALUES (?, ?, ?, ?, ?, ?, ?)",
                (*f, *(habits or (None, None))),
            )
            if f.automatic:
                self._db.execute("UPDATE old_keys SET heir = ? WHERE key = ?", (f.name, old_key))

        self._transact("IMMEDIATE", copy)

    def _decode(self, key: bytes, point: Any, value: Any, checksum: int, labels: Any) -> Stored:
        is_sound = isinstance(point, bytes) and isinstance(value, bytes)
        if not is_sound or checksum != _checksum(key, point, value, labels):
            raise self._error(f"is damaged: a checksum is wrong. {_DAMAGED}")
        return np.frombuffer(value, "<f8"), _read_labels(labels)

    def _prepare(self) -> None:
        for statement in _FORMAT_1 if self.path.stat().st_size == 0 else []:
            self._db.execute(statement)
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
            for statement in _FORMAT_1_TO_2:
                self._db.execute(statement)

    def _pragma(self, name: str) -> object:
        return self._db.execute(f"PRAGMA {name}").fetchone()[0]

    def _select(self, query: str, *arguments: object) -> list[Any]:
        return self._transact("DEFERRED", lambda: self._db.execute(query, arguments).fetchall())

    def _transact(self, kind: str, action: Callable[[], T]) -> T:
        """Run an action as one transaction, again and again while the file is locked."""
        started, has_warned = time.monotonic(), False
        with self._explaining_errors():
            while True:
                try:
                    with self._db:
                        self._db.execute(f"BEGIN {kind}")
                        return action()
                except sqlite3.OperationalError as error:
                    if _code(error) != sqlite3.SQLITE_BUSY:
                        raise
                waited = time.monotonic() - started
                if waited > _SECONDS_TO_GIVE_UP:
                    raise self._error(
                        f"has been locked by another process for {waited:.0f} s. Close the "
                        "program that holds it, or choose another path."
                    )
                if waited > _SECONDS_TO_WARN and not has_warned:
                    has_warned = True
                    warn(
                        f"The cache file {self.path} is locked by another process, such as a "
                        f"database browser. Waiting up to {_SECONDS_TO_GIVE_UP} s for it; Ctrl-C "
                        "stops."
                    )
                time.sleep(0.01)  # SQLite does not wait where it foresees a deadlock

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except CacheError:
            raise
        except (sqlite3.Error, OSError) as error:
            code = _code(error)
            if code == sqlite3.SQLITE_NOTADB:
                raise self._foreign() from error
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
                raise self._error(f"is damaged: {error}. {_DAMAGED}") from error
            is_full = code == sqlite3.SQLITE_FULL or getattr(error, "errno", 0) == errno.ENOSPC
            remedy = (
                "Free some space" if is_full else "Check the path, its permissions and the disk"
            )
            raise self._error(
                f"cannot be used: {error}. {remedy}. Whatever the file held is intact."
            ) from error

    def _foreign(self) -> CacheError:
        return self._error("is not a skhpgsg cache, and was left alone. Choose another path.")

    def _error(self, problem: str) -> CacheError:
        return CacheError(f"The cache file {self.path} {problem}")


def _read_labels(text: str | None) -> Labels | None:
    if text is None:
        return None
    names, from_dict = json.loads(text)
    return Labels(tuple(names), from_dict)


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _checksum(key: bytes, point: bytes, value: bytes, labels: str | None) -> int:
    return zlib.crc32(key + point + value + str(labels or "").encode())
