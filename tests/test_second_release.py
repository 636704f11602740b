"""The two promises: a program and files from the second release give what they gave then."""

import json
import shutil

import pytest
from released import second_program as program
from test_released import assert_same

from skenrich import load_design

VALUES = json.loads((program.HERE / "values.json").read_text())
KINDS = list(program.designs())


@pytest.mark.parametrize("part", ["survival_trials", "other_results"])
def test_the_program_gives_the_same_values(part):
    assert_same(program.PARTS[part](), VALUES[part])


def test_seeded_studies_give_the_same_values():
    found = program.studies()
    assert_same({"size": found.pop("size")}, VALUES["studies"])
    for name, measures in found.items():
        stored = VALUES["studies"][name]
        assert_same({measure: measures[measure] for measure in stored}, stored)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", KINDS)
def test_a_new_trial_gives_the_same_values(kind, tmp_path):
    assert_same(program.start(kind, tmp_path), VALUES[kind])
    assert_same(program.finish(kind, tmp_path, tmp_path / f"{kind}.sqlite"), VALUES[kind])


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_trial_goes_on_to_the_same_values(kind, tmp_path):
    for stage in range(2, program.n_stages(kind) + 1):
        design = load_design(program.HERE / f"{kind}_stage{stage}.json")
        assert_same({f"plan {stage}": program.describe_plan(design)}, VALUES[kind])
    log = shutil.copy(program.HERE / f"{kind}.sqlite", tmp_path)
    assert_same(program.finish(kind, program.HERE, log), VALUES[kind])
