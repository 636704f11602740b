"""Limits, permissions, links, forks and other systems."""

import os
import sqlite3
import sys
import threading
import time
from contextlib import closing
from pathlib import PurePosixPath, PureWindowsPath
from unittest import mock

import pytest
from faults import POSIX, in_child

from skenrich import (
    AdaptiveATEEstimator,
    KLEnrichmentDesigner,
    TiltSampler,
    load_design,
    read_log,
    read_manifest,
    save_design,
)
from skenrich._store import database, log_tables, manifest
from skenrich.datasets import make_trial
from skenrich.report import interim_report
from skenrich.simulation import SubgroupScenario, simulate

X, Y = make_trial(200, n_subgroups=2, random_state=0)
DESIGN = KLEnrichmentDesigner(subgroup="subgroup").fit(X, Y)
GAP = SubgroupScenario([0, 0.4])
writers = pytest.mark.parametrize("write", [save_design, interim_report])


@pytest.mark.parametrize(
    "call",
    [
        lambda path: TiltSampler(DESIGN, log=path, block_size=10**6 + 1),
        lambda path: TiltSampler(DESIGN, log=path, n_subjects=2**63),
        lambda path: simulate(DESIGN, GAP, n_subjects=10**10),
        lambda path: simulate(DESIGN, GAP, n_subjects=100, n_trials=1e12),
        lambda path: simulate(KLEnrichmentDesigner(), GAP, n_subjects=10**8),
        lambda path: simulate(
            DESIGN, GAP, n_subjects=100, estimator=AdaptiveATEEstimator(n_bootstrap=10**9)
        ),
        lambda path: make_trial(10**9),
        lambda path: make_trial(10, n_features=10**8),
    ],
)
def test_a_size_past_its_limit_is_refused_at_once(call, tmp_path):
    with pytest.raises(ValueError, match="over the limit of"):
        call(tmp_path / "log")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text", ["[" * 200_000, '{"a":' * 500 + "1" + "}" * 500, "[" * 101 + "]" * 101]
)
@pytest.mark.parametrize("read", [load_design, read_manifest])
def test_deep_nesting_is_refused(text, read, tmp_path):
    (tmp_path / "deep").write_text(text)
    with pytest.raises(ValueError, match=r"damaged or not a design file \((it nests|Expecting)"):
        read(tmp_path / "deep")


def test_a_design_past_the_size_limit_is_neither_read_nor_written(tmp_path, monkeypatch):
    save_design(DESIGN, tmp_path / "a")
    monkeypatch.setattr(manifest, "MAX_BYTES", 1000)
    for call in (lambda: load_design(tmp_path / "a"), lambda: save_design(DESIGN, tmp_path / "b")):
        with pytest.raises(ValueError, match="over a design's limit of 1,000"):
            call()
    assert list(tmp_path.iterdir()) == [tmp_path / "a"]


@POSIX
@writers
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_replacing_keeps_permissions_and_follows_a_link(write, mode, tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_text("old")
    target.chmod(mode)
    link.symlink_to(target)
    write(DESIGN, link, overwrite=True)
    assert link.is_symlink()
    assert DESIGN.fingerprint_ in target.read_text(encoding="utf-8")
    assert target.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("failing", [["link", "replace"], ["fsync"]])
@pytest.mark.parametrize("write", [save_design, lambda design, path: TiltSampler(design, log=path)])
def test_a_failed_write_leaves_nothing_behind(write, failing, tmp_path):
    denied = mock.Mock(side_effect=PermissionError(13, "denied"))
    with (
        mock.patch.multiple(os, **dict.fromkeys(failing, denied)),
        pytest.raises(OSError, match="denied"),
    ):
        write(DESIGN, tmp_path / "new")
    assert not any(tmp_path.iterdir())


def test_without_hard_links_a_file_is_still_made_once(tmp_path):
    with mock.patch("os.link", side_effect=PermissionError(13, "denied")):
        save_design(DESIGN, tmp_path / "a")
        with pytest.raises(FileExistsError):
            save_design(DESIGN, tmp_path / "a")
        assert TiltSampler(load_design(tmp_path / "a"), log=tmp_path / "log").n_screened_ == 0


@writers
def test_a_log_is_never_overwritten(write, tmp_path):
    TiltSampler(DESIGN, log=tmp_path / "log").screen(X[:5], ids=range(5))
    with pytest.raises(ValueError, match="perhaps an enrolment log"):
        write(DESIGN, tmp_path / "log", overwrite=True)
    assert len(read_log(tmp_path / "log")) == 5


@POSIX
@pytest.mark.parametrize("step", ["to_records", "log_frame"])
def test_a_fork_during_another_threads_use_does_not_lock_the_child_out(step, tmp_path, monkeypatch):
    sampler, inside, original = (
        TiltSampler(DESIGN, log=tmp_path / "log"),
        threading.Event(),
        getattr(log_tables, step),
    )

    def slowly(*arguments):
        inside.set()
        time.sleep(0.3)
        return original(*arguments)

    monkeypatch.setattr(database, "_LOCK_TIMEOUT_SECONDS", 5)
    monkeypatch.setattr(log_tables, step, slowly)
    thread = threading.Thread(target=lambda: (sampler.screen(X[:9], ids=range(9)), sampler.log_))
    thread.start()
    inside.wait()
    assert in_child(lambda: None, lambda: sampler.screen(X[:1], ids=["new"])) is None
    thread.join()
    assert read_log(tmp_path / "log")["id"].tolist() == [*range(9), "new"]


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (PureWindowsPath(r"\\server\share\a log"), "file:////server/share/a%20log"),
        (PureWindowsPath(r"C:\trial\log"), "file:///C:/trial/log"),
        (PurePosixPath("/trial/a?b#c%"), "file:///trial/a%3Fb%23c%25"),
    ],
)
def test_a_path_never_becomes_a_host(path, uri):
    assert database.file_uri(path) == uri


@POSIX
def test_sqlite_takes_the_form_used_for_a_network_path(tmp_path):
    uri = database.file_uri(PurePosixPath(f"/{tmp_path}/log"))
    TiltSampler(DESIGN, log=tmp_path / "log")
    with closing(sqlite3.connect(f"{uri}?mode=rw", uri=True)) as connection:
        assert uri.startswith("file:////")
        assert connection.execute("SELECT fingerprint FROM trial").fetchone() == (
            DESIGN.fingerprint_,
        )


@POSIX
def test_macos_is_asked_to_flush_the_drive(tmp_path, monkeypatch):
    fcntl = mock.Mock(F_FULLFSYNC=51)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "fcntl", fcntl)
        patch.setattr(sys, "platform", "darwin")
        save_design(DESIGN, tmp_path / "a")
    assert [call.args[1] for call in fcntl.fcntl.call_args_list] == [51, 51]  # the file, its folder
    TiltSampler(DESIGN, log=tmp_path / "log")
    with database.transaction(tmp_path / "log") as connection:
        assert connection.execute("PRAGMA fullfsync").fetchone() == (1,)
