"""Writing a file so that it appears whole or not at all."""

import os
import stat
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_SQLITE_MAGIC = b"SQLite format 3\0"


def write_atomically(path: Path, text: str, *, overwrite: bool) -> None:
    """Write a UTF-8 text file so that it appears whole or not at all."""
    with staged(path, overwrite=overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


@contextmanager
def staged(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield an empty scratch file beside `path`, which atomically takes its place if the block succeeds.

    A symbolic link is followed. If a file is replaced, the new one keeps its owner and permissions.
    """
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        old = _replaceable(target) if overwrite else None
        scratch.touch(0o666 if old is None else 0o600, exist_ok=False)
        yield scratch
        _flush(scratch, os.O_RDWR)
        if old is not None:
            with suppress(OSError, AttributeError):  # not every user or system may change an owner
                os.chown(scratch, -1, old.st_gid)
                os.chown(scratch, old.st_uid, -1)
            scratch.chmod(stat.S_IMODE(old.st_mode))
        if overwrite:
            scratch.replace(target)
        else:
            _publish_new(scratch, target)
    except FileExistsError:
        raise FileExistsError(
            f"{path} already exists. Pass overwrite=True to replace it."
        ) from None
    except OSError as error:
        if error.errno is None:  # already explained
            raise
        message = f"Could not write {path}: {error.strerror}. Any existing file is unchanged"
        raise OSError(error.errno, message) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
    with suppress(OSError):  # not every system lets a directory be flushed
        _flush(target.parent, os.O_RDONLY)


def _replaceable(target: Path) -> os.stat_result | None:
    """Return the status of the file to be replaced, or None if there is none.

    Raise if it is an SQLite database or is not a regular file.
    """
    if not target.exists():
        return None
    if not target.is_file():
        raise OSError(f"Could not write {target}: it is not an ordinary file.")
    with suppress(PermissionError), target.open("rb") as file:
        if file.read(len(_SQLITE_MAGIC)) == _SQLITE_MAGIC:
            raise ValueError(
                f"{target} is a database, perhaps an enrolment log; it was left as it is."
            )
    return target.stat()


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":  # where fsync stops at the drive's cache
            import fcntl

            with suppress(OSError):  # not every file system offers it
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)


def _publish_new(scratch: Path, path: Path) -> None:
    """Give `scratch` the name `path`, or raise FileExistsError if that name is taken."""
    try:
        os.link(scratch, path)
    except FileExistsError:
        raise
    except OSError:  # no hard links here: claim the name, then fill it
        path.touch(exist_ok=False)
        try:
            scratch.replace(path)
        except OSError:
            path.unlink()
            raise
