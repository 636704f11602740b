"""Writing a file so that it appears whole or not at all."""

import os
import uuid
from contextlib import suppress
from pathlib import Path


def write_atomically(path: Path, text: str, *, overwrite: bool) -> None:
    """Write beside the target, flush to disk, then put the file in place in one step."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("x", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            scratch.replace(path)
        else:
            _publish_new(scratch, path)
    except FileExistsError:
        raise FileExistsError(
            f"{path} already exists. Pass overwrite=True to replace it."
        ) from None
    except OSError as error:
        message = f"Could not write {path}: {error.strerror}. Any existing file is unchanged"
        raise OSError(error.errno, message) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
    with suppress(OSError):  # not every system lets a directory be flushed
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def _publish_new(scratch: Path, path: Path) -> None:
    try:
        os.link(scratch, path)
    except FileExistsError:
        raise
    except OSError:  # no hard links here: claim the name, then fill it
        path.touch(exist_ok=False)
        scratch.replace(path)
