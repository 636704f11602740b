"""Any frame that `fit` accepts goes through lock, load, log and join unchanged."""

import datetime as dt
import tempfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal as assert_polars_equal
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skenrich import (
    KLEnrichmentDesigner,
    TiltSampler,
    join_outcomes,
    load_design,
    save_design,
    trial_outcomes,
)

# Times are an hour short of 100 days apart, so they fall on both sides of a change of the clocks.
TIMES = pd.date_range("2021-01-05 01:02:03.000004005", periods=3, freq="2399h", unit="ns")
ZONED, SPANS = TIMES.tz_localize("Europe/Paris"), TIMES - TIMES[0] + pd.Timedelta(7)
DATES, CLOCKS = list(TIMES.date), [dt.time(1), dt.time(2, 3), dt.time(4, 5, 6, 7)]
DECIMALS, BIG = [Decimal("1.10"), Decimal("-2.25"), Decimal("3.00")], [2**60 + 1, -3, 2**53 + 1]
TEXT, FLOATS = ["No ", "é'\"", "007"], [0.1, -1e-30, 1 / 3]


def arrow(values, kind):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values, kind)))


def bands(ends):
    return pd.Series(
        pd.Categorical(
            pd.IntervalIndex.from_breaks(ends.insert(3, ends[2] + (ends[2] - ends[1]))),
            ordered=True,
        )
    )


def polars_times(values, dtype):
    return pl.Series(values.asi8).cast(dtype)


# Three values of each type. Our own learners take the first kind of column, and not the second.
READABLE = {
    "pandas": [
        *(pd.Series(FLOATS, dtype=x) for x in ("float64", "float32", "Float64", "Float32")),
        *(pd.Series([1, 2, 100], dtype=x) for x in ("int8", "uint64", "Int16", "category", object)),
        *(pd.Series([True, False, True], dtype=x) for x in (bool, "boolean", "bool[pyarrow]")),
        *(pd.Series(TEXT, dtype=x) for x in (None, object, "string", "category")),
        pd.Series(pd.Categorical(["b", "c", "a"], list("czba"), ordered=True)),
        pd.Series([b"a ", b"b", b"c"]),
        pd.Series(DECIMALS),
        arrow(FLOATS, pa.float32()),
        arrow([1, 2, 3], pa.int32()),
        arrow(TEXT, pa.string()),
        arrow(TEXT, pa.dictionary(pa.int8(), pa.string())),
        arrow(DECIMALS, pa.decimal128(5, 2)),
        pd.Series(pd.IntervalIndex.from_breaks([0, 1, 5, 9])),
        *map(bands, (pd.Index([-np.inf, 0.5, 2]), TIMES, ZONED, SPANS)),
    ],
    "polars": [
        *(pl.Series(FLOATS, dtype=x) for x in (pl.Float64, pl.Float32)),
        *(pl.Series([1, 2, 100], dtype=x) for x in (pl.Int8, pl.UInt64)),
        *(pl.Series(TEXT, dtype=x) for x in (pl.String, pl.Categorical, pl.Enum(["x", *TEXT]))),
        pl.Series([True, False, True]),
        pl.Series(DECIMALS, dtype=pl.Decimal(5, 2)),
    ],
}
OTHERS = {
    "pandas": [
        *map(
            pd.Series, (TIMES, ZONED, SPANS, TIMES.as_unit("s"), SPANS.as_unit("ms"), DATES, CLOCKS)
        ),
        *(pd.Series(BIG, dtype=x) for x in ("int64", "Int64", "int64[pyarrow]")),
        pd.Series(TIMES.tz_localize("UTC")),
        pd.Series(TIMES.to_period("M")),
        pd.Series(pd.Categorical(ZONED)),
        arrow(ZONED, pa.timestamp("ns", "Europe/Paris")),
        arrow(SPANS, pa.duration("ns")),
        arrow(DATES, pa.date32()),
        arrow(CLOCKS, pa.time64("us")),
    ],
    "polars": [
        *map(pl.Series, (DATES, CLOCKS, BIG, [b"\xff", b"a", b"b"], [[1], [2, 3], []])),
        pl.Series([np.nan, np.inf, 1.0]),
        *(polars_times(TIMES, pl.Datetime("ns", zone)) for zone in (None, "Europe/Paris")),
        polars_times(TIMES.as_unit("ms"), pl.Datetime("ms", "Asia/Tokyo")),
        *(polars_times(SPANS.as_unit(unit), pl.Duration(unit)) for unit in ("ns", "us")),
    ],
}
N_EARLY, SIZE = 60, 100


def signature(X):
    """A number for each row that changes with any of its values, and with any type."""
    rows = (
        X.rows()
        if isinstance(X, pl.DataFrame)
        else [*zip(*(x.tolist() for _, x in X.items()), strict=True)]
    )
    types = sum(map(ord, repr([str(dtype) for dtype in X.dtypes])))
    return np.array([[(types + sum(map(ord, " ".join(map(str, row))))) % 7] for row in rows], float)


class Sensitive(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        return self

    def predict(self, X):
        return signature(X)[:, 0]


def frame(columns, seed, gaps):
    rng, parts = np.random.default_rng(seed), {}
    for index, values in enumerate(columns):
        rows = rng.permutation(np.arange(SIZE) % 3)
        missing = (rng.random(SIZE) < 0.1) & gaps
        if isinstance(values, pl.Series):
            parts[f"c{index}"] = values.gather(
                [None if gap else int(x) for x, gap in zip(rows, missing, strict=True)]
            )
        else:
            parts[f"c{index}"] = pd.Series(
                values.array.take(np.where(missing, -1, rows), allow_fill=True)
            )
    return pl.DataFrame(parts) if isinstance(columns[0], pl.Series) else pd.DataFrame(parts)


def check_round_trip(design, X, trusted):
    y = trial_outcomes(np.random.default_rng(0).normal(size=N_EARLY), np.arange(N_EARLY) % 2)
    early, late, ids = X[:N_EARLY], X[N_EARLY:], np.arange(SIZE - N_EARLY)
    expected = TiltSampler(design.fit(early, y), random_state=0).screen(late)
    with tempfile.TemporaryDirectory() as name:
        path, log = Path(name, "design.json"), Path(name, "log")
        save_design(design, path, X=early)
        for rows in (slice(10), slice(None)):  # the first ten come back
            sampler = TiltSampler(load_design(path, trusted=trusted), log=log, random_state=0)
            decisions = sampler.screen(late[rows], ids=ids[rows])
        pd.testing.assert_frame_equal(decisions, expected)
        enrolled = ids[decisions["accepted"]]
        joined = join_outcomes(
            log, pd.DataFrame({"id": enrolled, "outcome": 1.0}), stage1=(early, y)
        ).X
    rows = np.r_[:N_EARLY, N_EARLY + enrolled]
    if isinstance(X, pl.DataFrame):
        assert_polars_equal(joined, X[rows], check_exact=True)
    else:
        pd.testing.assert_frame_equal(joined, X.iloc[rows].reset_index(drop=True), check_exact=True)


def tilt(learner=None):
    roles = dict.fromkeys(["cate_learner", "outcome_learner", "variance_learner"], learner)
    return KLEnrichmentDesigner(**roles, min_acceptance_rate=0.5, cv=2, random_state=0)


def frames(*kinds):
    columns = [
        st.lists(
            st.sampled_from([x for kind in kinds for x in kind[library]]), min_size=1, max_size=4
        )
        for library in READABLE
    ]
    return st.builds(frame, st.one_of(columns), st.integers(0, 1000), st.booleans())


def each(*kinds):
    columns = [values for kind in kinds for library in kind.values() for values in library]
    return pytest.mark.parametrize("values", columns, ids=lambda values: str(values.dtype))


@settings(max_examples=25)
@given(frames(READABLE), st.sampled_from([0.5, "auto"]))
def test_any_frame_through_a_plain_tilt(X, penalty):
    check_round_trip(tilt().set_params(penalty=penalty), X, trusted=False)


@settings(max_examples=25)
@given(frames(READABLE, OTHERS), st.booleans())
def test_any_frame_through_a_users_learner_or_pipeline(X, piped):
    design = make_pipeline(FunctionTransformer(signature), tilt()) if piped else tilt(Sensitive())
    check_round_trip(design, X, trusted=True)


@each(READABLE, OTHERS)
def test_each_type_with_gaps(values):
    check_round_trip(tilt(Sensitive()), frame([values], 0, gaps=True), trusted=True)


@each(READABLE)
def test_each_type_as_subgroups(values):
    design = KLEnrichmentDesigner(subgroup=0, min_acceptance_rate=0.5)
    check_round_trip(design, frame([values], 0, gaps=False), trusted=False)


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        (pd.Series([1, 2]), pd.Series([2.5, np.nan]), pd.Series([1, 2, 2.5, np.nan])),
        (pd.Series([1, 2]), pd.Series(["2", "7"]), pd.Series([1, 2, 2, 7])),
        (pd.Series([1, 2], dtype="int8"), pd.Series([300, 1]), pd.Series([1, 2, 300, 1])),
        (
            pd.Series(["1", "2"], dtype="category"),
            pd.Series([2, "3"]),
            pd.Series(["1", "2", "2", "3"], dtype="category"),
        ),
        (pl.Series([1, 2]), pl.Series([2.5, None]), pl.Series([1.0, 2, 2.5, None])),
        (
            pl.Series(["1", "2"], dtype=pl.Enum(["2", "1"])),
            pl.Series(["3", "1"]),
            pl.Series(["1", "2", "3", "1"], dtype=pl.Enum(["2", "1", "3"])),
        ),
    ],
)
def test_a_type_widens_and_never_cuts_a_new_value(early, late, expected, tmp_path):
    rows, y = np.arange(40) // 20, trial_outcomes(np.arange(40), np.arange(40) % 2)
    X = early.to_frame()[rows] if isinstance(early, pl.Series) else early.to_frame().iloc[rows]
    design = KLEnrichmentDesigner(min_acceptance_rate=1).fit(X, y)
    TiltSampler(design, log=tmp_path / "log").screen(late.to_frame(), ids=[0, 1])
    joined = join_outcomes(
        tmp_path / "log", pd.DataFrame({"id": [0, 1], "outcome": 1}), stage1=(X, y)
    ).X
    if isinstance(early, pl.Series):
        assert_polars_equal(joined[[0, 20, 40, 41]], expected.to_frame())
    else:
        pd.testing.assert_frame_equal(
            joined.iloc[[0, 20, 40, 41]].reset_index(drop=True), expected.to_frame()
        )
