"""Enrolment, in memory and with a log."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from trials import assert_rate, exact_stage1

from skenrich import KLEnrichmentDesigner, TiltSampler, read_log
from skenrich.datasets import make_trial

STAGE1 = exact_stage1([0.4, 0.6, 0.9], [1, 1, 1], [1, 4, 2])
DESIGN = KLEnrichmentDesigner(subgroup="group", allocation="neyman").fit(*STAGE1)


def candidates(size):
    return pd.DataFrame(
        {"group": np.random.default_rng(0).integers(3, size=size)}, index=np.arange(size)[::-1]
    )


@pytest.fixture(params=["memory", "file"])
def log(request, tmp_path):
    return None if request.param == "memory" else tmp_path / "a log?#%.sqlite"


def test_shares_follow_the_plan():
    X = candidates(200_000)
    decisions = TiltSampler(DESIGN, random_state=0).screen(X)
    assert decisions.index.equals(X.index)
    assert decisions["treatment"].isna().equals(~decisions["accepted"])
    assert_rate(decisions["accepted"].mean(), DESIGN.acceptance_rate_, len(X))
    n_enrolled = decisions["accepted"].sum()
    for group, rows in decisions[decisions["accepted"]].groupby(X["group"]):
        assert_rate(len(rows) / n_enrolled, DESIGN.stage2_mixture_[group], n_enrolled)
        assert_rate(rows["treatment"].mean(), DESIGN.stage2_propensity_[group], len(rows))


@given(
    st.lists(st.integers(0, 120), max_size=6),
    st.sampled_from([None, 4]),
    st.sampled_from([None, 1, 30]),
)
def test_batching_changes_nothing(cuts, block_size, n_subjects):
    X, edges = candidates(120), [0, *sorted(cuts), 120]
    whole, parts = (
        TiltSampler(DESIGN, n_subjects=n_subjects, block_size=block_size, random_state=1)
        for _ in "ab"
    )
    pieces = pd.concat([parts.screen(X[start:stop]) for start, stop in itertools.pairwise(edges)])
    pd.testing.assert_frame_equal(pieces, whole.screen(X))
    pd.testing.assert_frame_equal(parts.log_.drop(columns="time"), whole.log_.drop(columns="time"))


@pytest.mark.parametrize("block_size", [None, 4])
def test_a_restarted_log_gives_the_decisions_of_memory(tmp_path, block_size):
    X, path, settings = (
        candidates(90),
        tmp_path / "log",
        {"n_subjects": 40, "block_size": block_size},
    )
    TiltSampler(DESIGN, log=path, **settings, random_state=3)
    pieces = [
        TiltSampler(DESIGN, log=path).screen(X[i : i + 9], ids=X.index[i : i + 9])
        for i in range(0, 90, 9)
    ]
    memory = TiltSampler(DESIGN, **settings, random_state=3)
    pd.testing.assert_frame_equal(pd.concat(pieces), memory.screen(X, ids=X.index))
    pd.testing.assert_frame_equal(
        read_log(path).drop(columns="time"), memory.log_.drop(columns="time")
    )
    assert read_log(path)["time"].dtype == memory.log_["time"].dtype


def test_enrolment_stops_at_the_target(log):
    sampler, X = TiltSampler(DESIGN, n_subjects=10, log=log, random_state=0), candidates(100)
    assert sampler.log_.empty
    accepted = sampler.screen(X[:60], ids=range(60))["accepted"]
    assert not sampler.screen(X[60:], ids=range(60, 100))["accepted"].any()
    assert sampler.n_enrolled_ == accepted.sum() == 10
    assert sampler.n_screened_ == len(sampler.log_) == np.flatnonzero(accepted)[-1] + 1


def test_nobody_can_roll_again(log):
    sampler, X = TiltSampler(DESIGN, log=log), candidates(40)
    first = sampler.screen(X, ids=range(40))
    for ids in (np.arange(40.0), [f" {i} " for i in range(40)]):
        pd.testing.assert_frame_equal(sampler.screen(X.astype(float), ids=ids), first)
    mixed = sampler.screen(X.iloc[[5, 0, 0, 5]], ids=[5, "new", "new", 5]).to_numpy(
        dtype=float, na_value=-1
    )
    assert mixed[:2].tolist() == mixed[:1:-1].tolist()
    for ids in (["fresh", 7], ["twice", "twice"]):
        with pytest.raises(
            ValueError, match=f"{ids[1]!r} was screened before with other covariates"
        ):
            sampler.screen(
                pd.DataFrame({"group": (X["group"].iloc[7] + np.array([2, 1])) % 3}), ids=ids
            )
    assert sampler.log_["id"].tolist() == [*range(40), "new"]


def test_ids_stay_text(log):
    ids = [
        "O'Brien",
        '"; DROP TABLE decisions; --',
        "007",
        7,
        "1e3",
        "Ωμέγα",
        "a\0b",
        "a\0c",
        2**70,
    ]
    sampler = TiltSampler(DESIGN, log=log)
    sampler.screen(candidates(len(ids)), ids=ids)
    assert sampler.log_["id"].tolist() == ids


@pytest.mark.parametrize(
    "ids", [[1, None], [1, 2.5], ["a", " "], [1], pd.Series([1, 2], index=[8, 9]), [1, 1e17]]
)
def test_bad_ids(log, ids):
    sampler = TiltSampler(DESIGN, log=log)
    with pytest.raises(ValueError, match="ids"):
        sampler.screen(candidates(2), ids=ids)
    assert sampler.n_screened_ == 0


def test_permuted_blocks():
    X = candidates(60_000)
    decisions = TiltSampler(DESIGN, block_size=4, random_state=0).screen(X)
    for group, arms in decisions["treatment"].dropna().groupby(X["group"]):
        blocks, chance = (
            arms.to_numpy()[: len(arms) // 4 * 4].reshape(-1, 4),
            DESIGN.stage2_propensity_[group],
        )
        assert np.abs(blocks.sum(axis=1) - 4 * chance).max() < 1 - 1e-9
        for share in blocks.mean(axis=0):
            assert_rate(share, chance, len(blocks))
    with pytest.raises(ValueError, match="subgroup design"):
        TiltSampler(KLEnrichmentDesigner().fit(*make_trial(100, random_state=0)), block_size=4)


def test_decisions_do_not_echo_the_users_own_stream():
    draws = np.random.default_rng(5).random((20_000, 2))
    decisions = TiltSampler(DESIGN, random_state=5).screen(pd.DataFrame({"group": [0] * 20_000}))
    assert abs(np.corrcoef(decisions["accepted"], draws[:, 0])[0, 1]) < 3.5 / np.sqrt(20_000)


def test_later_changes_by_the_caller_do_not_reach_the_sampler():
    design, X = KLEnrichmentDesigner(subgroup="group").fit(*STAGE1), candidates(30)
    sampler, expected = TiltSampler(design), design.acceptance_probability(X)
    design.set_params(penalty=9).fit(*STAGE1)
    decisions = sampler.screen(X, ids=range(30))
    decisions.iloc[:, 1], X.iloc[:, 0] = 0.0, 0
    assert (
        pickle.loads(pickle.dumps(sampler)).log_["acceptance_probability"].tolist()
        == expected.tolist()
    )
    assert (
        sampler.screen(candidates(30), ids=range(30))["acceptance_probability"].tolist()
        == expected.tolist()
    )


def test_one_candidate_as_a_series_or_a_dict():
    X = candidates(3)
    expected, sampler = (TiltSampler(DESIGN, random_state=0) for _ in "ab")
    rows = [sampler.screen(X.iloc[0]), sampler.screen(X.iloc[1]), sampler.screen(dict(X.iloc[2]))]
    pd.testing.assert_frame_equal(pd.concat(rows), expected.screen(X))
