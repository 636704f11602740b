"""The two promises: a program and files from the first release give what they gave then."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from released import program
from released.saved import load_saved

from skenrich import load_design, save_design

VALUES = json.loads((program.HERE / "values.json").read_text())
KINDS = list(program.designs())


def assert_same(found, expected):
    for name, value in found.items():
        if isinstance(value, str):
            assert value == expected[name], name
        else:
            np.testing.assert_allclose(value, expected[name], rtol=1e-6, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("part", ["real_trials", "synthetic_trials"])
def test_the_program_gives_the_same_values(part):
    assert_same(program.PARTS[part](), VALUES[part])


def test_seeded_studies_give_the_same_values():
    found = program.studies()
    # A tilt's true target comes from another sample of 4,000 candidates, whose effects have an SD
    # of 0.4. Nothing else about its trials has changed.
    moved, stored = (
        ["target", "bias", "sd", "rmse"],
        pd.Series(VALUES["studies"]["tilt"], found["tilt"].index),
    )
    assert (found["tilt"] - stored)[moved].abs().max() < 3.5 * 0.4 * np.sqrt(1.1 / 4000)
    found["tilt"][moved] = stored[moved]
    assert_same(found, VALUES["studies"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_trial_gives_the_same_values(kind, tmp_path):
    design = program.designs()[kind].fit(*program.STAGE1)
    fingerprint = save_design(design, tmp_path / "design.json")
    program.start(design, tmp_path / "log")
    loaded = load_design(tmp_path / "design.json", trusted=True)
    assert_same(program.finish(loaded, tmp_path / "log"), VALUES[kind])
    if hasattr(design, "subgroups_"):
        assert fingerprint == VALUES[kind]["fingerprint"]


@pytest.mark.parametrize("locked_again", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_trial_goes_on_to_the_same_values(kind, locked_again, tmp_path):
    design, log = load_saved(kind), shutil.copy(program.HERE / f"{kind}.sqlite", tmp_path)
    if locked_again:
        assert save_design(design, tmp_path / "design.json") == VALUES[kind]["fingerprint"]
        design = load_design(tmp_path / "design.json", trusted=True)
    assert_same(program.finish(design, log), VALUES[kind])
