"""Real disk faults, confined to a child process."""

import multiprocessing
import os
import signal

import pytest

POSIX = pytest.mark.skipif(
    not hasattr(os, "fork"), reason="needs fork, resource limits and file modes"
)


def in_child(prepare, action):
    """Run `action` in a forked process; return its error as text, or None."""
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()

    def run():
        try:
            prepare()
            action()
        except Exception as error:
            results.put(f"{type(error).__name__}: {error}")
        else:
            results.put(None)

    process = context.Process(target=run)
    process.start()
    process.join()
    assert process.exitcode == 0
    return results.get()


def with_disk_limit(n_bytes):
    """Writes beyond this file size fail, as they do on a full disk."""

    def prepare():
        import resource

        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, n_bytes))

    return prepare


def as_another_user():
    """Root ignores file modes, so give it up."""
    if os.geteuid() == 0:
        os.setuid(65534)
