"""One trial of each kind, in two halves that may run years apart. It needs no extra.

`python portable.py lock FOLDER` writes locked designs, half-filled logs and the values to expect.
`python portable.py resume FOLDER` finishes those trials, and fails unless it finds the same.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skenrich import (
    AdaptiveATEEstimator,
    KLEnrichmentDesigner,
    TiltSampler,
    join_outcomes,
    load_design,
    read_log,
    save_design,
    trial_outcomes,
)
from skenrich.confirmatory import ClaimDesigner, SequentialTest

SUBJECTS = pd.read_csv(Path(__file__).parents[1] / "released" / "subjects.csv", index_col="id")
SUBJECTS["risk"] = SUBJECTS["risk"].astype("category")
X, CANDIDATES = SUBJECTS[["marker", "age", "lab", "site", "risk"]], SUBJECTS[240:]
ARM = SUBJECTS["arm"][:240]
Y1 = trial_outcomes(SUBJECTS["treated"][:240].where(ARM == 1, SUBJECTS["control"]), ARM)
NUMBERS = FunctionTransformer(pd.DataFrame.filter, kw_args={"items": ["marker", "age"]})
PLAIN = {
    "subgroups": KLEnrichmentDesigner(subgroup="risk", allocation="neyman"),
    "tilt": KLEnrichmentDesigner(allocation="neyman", random_state=0),
    "auto": KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=0.4, random_state=0),
}
PICKLED = {"pipeline": make_pipeline(NUMBERS, KLEnrichmentDesigner(Ridge(), random_state=0))}


def finish(design, log, kind):
    with tempfile.TemporaryDirectory() as folder:
        log = shutil.copy(log, folder)
        decisions = TiltSampler(design, log=log).screen(X[240:], ids=CANDIDATES.index)
        outcome = CANDIDATES["treated"].where(decisions["treatment"].eq(1), CANDIDATES["control"])
        outcomes = outcome[decisions["accepted"]].rename("outcome").reset_index()
        trial = join_outcomes(log, outcomes, stage1=(X[:240], Y1))
    estimand = "weighted" if kind == "auto" else "enrolled"
    result = AdaptiveATEEstimator(design, estimand=estimand, random_state=0).fit(trial.X, trial.y)
    return {
        "arms": "".join(decisions["treatment"].astype("string").fillna("-")),
        "numbers": [*decisions["acceptance_probability"][:5], result.ate_, result.stderr_],
    }


def lock(folder, designs=PLAIN):
    expected = {}
    for kind, design in designs.items():
        log, blocks = folder / f"{kind}.sqlite", 4 if kind == "subgroups" else None
        fingerprint = save_design(design.fit(X[:240], Y1), folder / f"{kind}.json", X=X[:3])
        sampler = TiltSampler(design, n_subjects=100, log=log, block_size=blocks, random_state=1)
        sampler.screen(X[240:280], ids=CANDIDATES.index[:40])
        expected[kind] = {"fingerprint": fingerprint, **finish(design, log, kind)}
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


WITH_LOOKS = {
    "claims": ClaimDesigner(subgroup="risk", looks=[0.5, 0.75], penalty=1.0),
    "tilt": KLEnrichmentDesigner(
        penalty="auto", looks=[0.5, 0.75], min_acceptance_rate=0.6, random_state=0
    ),
}


def joined(log):
    enrolled = read_log(log).query("accepted").set_index("id")
    subjects = SUBJECTS.loc[enrolled.index]
    outcome = subjects["treated"].where(enrolled["treatment"] == 1, subjects["control"])
    return join_outcomes(log, outcome.rename("outcome").reset_index(), stage1=(X[:120], Y1[:120]))


def finish_looks(design, log):
    with tempfile.TemporaryDirectory() as folder:
        log = shutil.copy(log, folder)
        TiltSampler(design, log=log).screen(X[120:], ids=X.index[120:])
        trial = joined(log)
    return [
        *trial.y["treatment"].tolist(),
        *SequentialTest(design).fit(trial.X, trial.y).summary()["statistic"],
    ]


def lock_looks(folder):
    """The design of Stage 3, and a log that is part of the way through that stage."""
    for kind, design in WITH_LOOKS.items():
        log = folder / f"{kind}_looks.sqlite"
        TiltSampler(design.fit(X[:120], Y1[:120]), n_subjects=60, log=log, random_state=1).screen(
            X[120:], ids=X.index[120:]
        )
        trial, rest = joined(log), X[120 + len(read_log(log)) :][:20]
        save_design(design.fit(trial.X, trial.y), folder / f"{kind}_looks.json")
        TiltSampler(design, n_subjects=60, log=log).screen(rest, ids=rest.index)
        (folder / f"{kind}_looks_expected.json").write_text(
            json.dumps(finish_looks(design, log)) + "\n"
        )


def resume_looks(folder, kind):
    found = finish_looks(
        load_design(folder / f"{kind}_looks.json"), folder / f"{kind}_looks.sqlite"
    )
    np.testing.assert_allclose(
        found, json.loads((folder / f"{kind}_looks_expected.json").read_text()), rtol=1e-6
    )


def resume(folder, kinds=PLAIN):
    for kind in kinds:
        expected = json.loads((folder / "expected.json").read_text())[kind]
        design = load_design(folder / f"{kind}.json", trusted=kind in PICKLED)
        found = finish(design, folder / f"{kind}.sqlite", kind)
        assert found["arms"] == expected["arms"], kind
        np.testing.assert_allclose(found["numbers"], expected["numbers"], rtol=1e-6, err_msg=kind)


if __name__ == "__main__":
    {"lock": lock, "resume": resume}[sys.argv[1]](Path(sys.argv[2]))
