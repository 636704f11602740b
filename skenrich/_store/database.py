"""One transaction on an SQLite file: durable, safe across forks, and with errors in plain words."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from urllib.parse import quote

_LOCK_TIMEOUT_SECONDS = 60
# SQLite's error codes for a fault of the disk or of a lock. Any other means that the content is bad.
_PASSING = ("BUSY", "LOCKED", "FULL", "IOERR", "READONLY", "CANTOPEN", "PERM", "PROTOCOL", "NOLFS")


class DamageError(Exception):
    """The error for a file that no longer holds what was written to it."""


class _ForkGate:
    """A gate that makes a fork wait until no other thread has a connection open.

    SQLite also keeps its locks in memory. A child would inherit them with no thread to free them.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._changed = threading.Condition()
        self._inside = list[int]()
        self._forking = 0

    @contextmanager
    def passage(self) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._forking)
            self._inside.append(threading.get_ident())
        try:
            yield
        finally:
            with self._changed:
                self._inside = [x for x in self._inside if x != threading.get_ident()]
                self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._forking += 1
            self._changed.wait_for(lambda: set(self._inside) <= {threading.get_ident()})

    def open(self) -> None:
        with self._changed:
            self._forking -= 1
            self._changed.notify_all()


_GATE = _ForkGate()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_GATE.close, after_in_parent=_GATE.open, after_in_child=_GATE.reset)


@contextmanager
def transaction(
    path: Path, *, write: bool = False, name: Path | None = None, noun: str = "enrolment log"
) -> Iterator[sqlite3.Connection]:
    """Yield a connection in a transaction, which is committed unless the block raises.

    Error messages call the file a `noun` and give its path as `name`, which defaults to `path`.
    """
    name = name or path
    try:
        with _GATE.passage(), closing(_connect(path)) as connection:
            connection.execute("PRAGMA synchronous = EXTRA")
            connection.execute("PRAGMA fullfsync = ON")  # macOS flushes the drive only with this
            connection.execute("PRAGMA cell_size_check = ON")
            connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            yield connection
            connection.execute("COMMIT")
    except (sqlite3.DatabaseError, UnicodeDecodeError, DamageError) as error:
        if not path.exists():
            raise FileNotFoundError(f"There is no {noun} at {name}.") from error
        if getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_").startswith(_PASSING):
            raise OSError(
                f"Could not use the {noun} {name}: {error}. No new decision was returned, and "
                "earlier ones are intact. Check that the disk is not full and that the file and its "
                "folder are writable, then screen the same ids again, or repeat the call."
            ) from error
        raise ValueError(
            f"{name} is damaged or is not {with_article(noun)} ({error}); it was left as it is. Restore "
            "it from a copy or, to start a new log, give a path where there is no file."
        ) from error


def refuse_stale_journal(path: Path) -> None:
    """Raise if a crash left a journal of a database that has since been deleted or moved.

    SQLite would roll that journal back into any new database of the same name, and so damage it.
    """
    for suffix in ("-journal", "-wal"):
        journal = Path(f"{os.path.realpath(path)}{suffix}")
        if journal.exists() and not path.exists():
            raise ValueError(
                f"There is no file at {path}, but a crash has left its journal, {journal}. If the "
                "file was moved, put the journal beside it, as the two belong together. If the file "
                "was deleted on purpose, delete the journal too."
            )


def with_article(noun: str) -> str:
    """Return the noun with its indefinite article, such as "an enrolment log"."""
    return f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}"


def file_uri(path: PurePath) -> str:
    """Return the SQLite URI of an absolute path.

    SQLite refuses a host in a URI, so a network path follows an empty host.
    """
    text = path.as_posix()
    return "file://" + quote(os.fsencode(text if text.startswith("/") else f"/{text}"), safe="/:")


def _connect(path: Path) -> sqlite3.Connection:
    uri = f"{file_uri(path.absolute())}?mode=rw"
    return sqlite3.connect(uri, uri=True, timeout=_LOCK_TIMEOUT_SECONDS, isolation_level=None)
