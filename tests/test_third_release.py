"""The two promises: a program and files from the third release give what they gave then."""

import json
import shutil

import numpy as np
import pytest
from released import third_program as program
from test_released import assert_same

from skenrich import Trial, load_design

VALUES = json.loads((program.HERE / "values.json").read_text())
DESIGNS = list(program.designs())
STORIES = program.stories()
WRONG_STORIES = program.stories_with_wrong_results()


def copy_of(kind, folder):
    return shutil.copy(program.HERE / f"{kind}.sqlite", folder)


def assert_same_steps(found, kind, part):
    assert set(found) == {name for name in VALUES[kind] if name.startswith(part)}
    assert_same(found, VALUES[kind])


@pytest.mark.thorough
@pytest.mark.parametrize("kind", DESIGNS)
def test_a_new_design_gives_the_same_values(kind):
    assert_same(program.use_design(kind, program.fit_design(kind)), VALUES[kind])


@pytest.mark.parametrize("kind", DESIGNS)
def test_a_saved_design_gives_the_same_values(kind):
    design = load_design(program.HERE / f"{kind}.json", trusted=True)
    assert_same(program.use_design(kind, design), VALUES[kind])


@pytest.mark.thorough
@pytest.mark.parametrize("kind", STORIES)
def test_a_new_trial_gives_the_same_values(kind, tmp_path):
    trial = program.start(STORIES[kind], tmp_path / "trial.sqlite")
    for part in ("before", "after"):
        assert_same_steps(program.take_steps(STORIES[kind], trial, part), kind, part)


@pytest.mark.parametrize("kind", STORIES)
def test_a_saved_trial_goes_on_to_the_same_values(kind, tmp_path):
    trial = Trial.open(copy_of(kind, tmp_path), trusted=True)
    assert_same_steps(program.take_steps(STORIES[kind], trial, "after"), kind, "after")


@pytest.mark.parametrize("kind", STORIES | WRONG_STORIES)
def test_starting_a_saved_trial_again_opens_it(kind, tmp_path):
    path = copy_of(kind, tmp_path)
    log = Trial.open(path, trusted=True).log
    trial = program.start((STORIES | WRONG_STORIES)[kind], path)
    assert len(log) > 0
    assert trial.log.equals(log)


@pytest.mark.parametrize(
    ("kind", "method"),
    [("wrong_weighting", "weighting"), ("wrong_margin", "margin"), ("wrong_small_cells", "five")],
)
def test_a_corrected_statistic_is_a_departure_of_a_saved_trial_alone(kind, method, tmp_path):
    story = WRONG_STORIES[kind]
    saved = Trial.open(copy_of(kind, tmp_path))
    new = program.start(story, tmp_path / "new")
    program.take_steps(story, new, "before")
    results = []
    for trial in (saved, new):
        found = program.take_steps(story, trial, "after")
        assert found["after 0, arms"] == VALUES[kind]["after 0, arms"]
        outcomes, date = story.export(trial, 300)
        results.append(trial.finish(outcomes, date=date))
    np.testing.assert_allclose(*(program.describe_analysis(x.analysis) for x in results))
    assert [method in text for text in results[0].departures] == [True]
    assert results[1].departures == []
