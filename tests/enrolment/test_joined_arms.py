"""A column of arms in the table of outcomes is checked against the log."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from skenrich import EnrichmentWarning, KLEnrichmentDesigner, TiltSampler, join_outcomes, read_log
from skenrich.datasets import make_trial

CODINGS = [(0, 1), (0.0, 1.0), (False, True), ("0", "1"), ("FALSE", "TRUE"), ("Placebo", "Drug")]


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """A function that joins a table, the table in shuffled order, and each row's assigned arm."""
    X, y = make_trial(200, random_state=0)
    design = KLEnrichmentDesigner(random_state=0).fit(X, y)
    log = tmp_path_factory.mktemp("arms") / "log.sqlite"
    TiltSampler(design, n_subjects=40, log=log, random_state=0).screen(X, ids=X.index + 1000)
    enrolled = read_log(log).query("accepted").sample(frac=1, random_state=0)
    table = pd.DataFrame({"id": enrolled["id"].to_numpy(), "outcome": np.arange(40.0)})

    def join(table, **settings):
        return join_outcomes(log, table, stage1=(X, y), **settings).y

    return join, table, enrolled["treatment"].to_numpy(dtype=int)


@pytest.mark.parametrize("labels", CODINGS)
def test_arms_that_agree_change_nothing(trial, labels, no_warning):
    join, table, arm = trial
    joined = join(table.assign(treatment=np.array(labels)[arm]))
    assert joined.tobytes() == join(table).tobytes()


@pytest.mark.parametrize("name", ["treatment", "ARM"])
@pytest.mark.parametrize("labels", [*CODINGS, ("A", "B"), (2, 1)])
def test_one_wrong_arm_is_refused_by_its_id(trial, labels, name):
    join, table, arm = trial
    wrong = np.where(np.arange(40) == 7, 1 - arm, arm)
    with pytest.raises(ValueError, match=f"id {table['id'][7]} has another arm"):
        join(table.assign(**{name: np.array(labels)[wrong]}))


def test_reversed_arms_are_refused_in_a_polars_table(trial):
    join, table, arm = trial
    with pytest.raises(ValueError, match="32 more has another arm"):
        join(pl.from_pandas(table.assign(arm=1 - arm)))


@pytest.mark.parametrize("labels", [("A", "B"), ("B", "A")])
def test_unknown_labels_are_read_from_the_rows_that_have_one(trial, labels):
    join, table, arm = trial
    mostly_blank = np.where(np.arange(40) < 12, np.array(labels)[arm], None)
    with pytest.warns(EnrichmentWarning, match=f"'{labels[0]}' in outcomes is the trial's control"):
        join(table.assign(arm=mostly_blank))


def test_unmatched_rows_are_not_compared(trial):
    join, table, arm = trial
    table = table.assign(arm=arm)
    table.loc[0, ["id", "arm"]] = 5, 1 - arm[0]
    assert np.isnan(join(table, unmatched="warn")["outcome"]).sum() == 1


def test_an_outcome_may_be_called_treatment(trial):
    join, table, _ = trial
    joined = join(table.rename(columns={"outcome": "treatment"}), outcome="treatment")
    assert joined.tobytes() == join(table).tobytes()
