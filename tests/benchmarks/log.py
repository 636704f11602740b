"""A logged decision against a bare SQLite commit of the same durability."""

import itertools
import sqlite3
import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

import timing  # noqa: F401  (one thread)

from skenrich import KLEnrichmentDesigner, TiltSampler, read_log
from skenrich.datasets import make_trial


def median_times(*functions, repeats=500):
    times = [[] for _ in functions]
    for _ in range(repeats):
        for function, record in zip(functions, times, strict=True):
            start = time.perf_counter()
            function()
            record.append(time.perf_counter() - start)
    return [1e3 * statistics.median(record) for record in times]


def measure(name, design, folder):
    X, y = make_trial(100_000, n_subgroups=2, random_state=0)
    design.fit(X[:400], y[:400])
    samplers = [TiltSampler(design, log=folder / f"{name}{size}.sqlite") for size in (0, 1)]
    for sampler, size in zip(samplers, (1000, 100_000), strict=True):
        sampler.screen(X[:size], ids=range(size))
    row, ids = X[:1], itertools.count(len(X))
    with closing(sqlite3.connect(folder / f"{name}-bare.sqlite")) as bare:
        bare.execute("PRAGMA synchronous = EXTRA")
        bare.execute("CREATE TABLE rows (id INTEGER, value REAL)")

        def commit():
            bare.execute("INSERT INTO rows VALUES (?, 0.5)", (next(ids),))
            bare.commit()

        small, large, floor, prediction = median_times(
            lambda: samplers[0].screen(row, ids=[next(ids)]),
            lambda: samplers[1].screen(row, ids=[next(ids)]),
            commit,
            lambda: design.acceptance_probability(row),
        )
    print(
        f"{name}: {small:.2f} ms = prediction ({prediction:.2f} ms) + "
        f"{(small - prediction) / floor:.2f} x a bare commit ({floor:.2f} ms); "
        f"{large / small:.2f} x that with 100,000 rows in place of 1,000"
    )
    path = folder / f"{name}1.sqlite"
    with closing(sqlite3.connect(path)) as bare:
        opening, reading, scan = median_times(
            lambda: TiltSampler(design, log=path).n_screened_,
            lambda: read_log(path),
            lambda: bare.execute("SELECT * FROM decisions").fetchall(),
            repeats=3,
        )
    print(
        f"{name}, 100,000 rows: opening takes {opening / scan:.2f} x a bare read of every row "
        f"({scan:.0f} ms), and read_log {reading / scan:.2f} x"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=".") as name:  # /tmp may be held in memory
        measure("subgroups", KLEnrichmentDesigner(subgroup="subgroup"), Path(name))
        measure("tilt", KLEnrichmentDesigner(random_state=0), Path(name))
