"""How the time of `simulation_report` and of `explain` grows with ten times the size."""

import tempfile
import time
from functools import partial
from pathlib import Path

import timing

from skenrich import KLEnrichmentDesigner
from skenrich.datasets import make_trial
from skenrich.inspection import explain
from skenrich.learners import TLearner
from skenrich.report import simulation_report
from skenrich.simulation import SubgroupScenario, compare


def report_of(n_studies, folder):
    designs = {f"design {k}": KLEnrichmentDesigner(subgroup=0, penalty=k + 1) for k in range(3)}
    scenarios = {f"gap {k}": SubgroupScenario([0, k / 100]) for k in range(n_studies // 3)}
    table = compare(designs, scenarios, n_subjects=400, n_trials=20, random_state=0)
    return partial(simulation_report, table, Path(folder, "study.html"), overwrite=True)


def explanation_of(n_columns, settings):
    X, y = make_trial(2000, n_features=n_columns, random_state=0)
    design = KLEnrichmentDesigner(random_state=0, **settings).fit(X, y)
    return partial(explain, design, X)


def show(name, unit, sizes, make):
    calls = [make(size) for size in sizes]
    small, large = timing.best_times(*calls, repeats=2, clock=time.process_time)
    print(
        f"{name}: {small:.2f} s for {sizes[0]} {unit} and {large:.2f} s for {sizes[1]}, "
        f"{large / small:.1f} times as long",
        flush=True,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        show("simulation_report", "studies", (9, 90), partial(report_of, folder=folder))
    tilts = {
        "default tilt": {},
        'penalty="auto"': {"penalty": "auto"},
        "TLearner": {"cate_learner": TLearner()},
    }
    for name, settings in tilts.items():
        for sizes in [(10, 100), (40, 400)]:
            show(f"explain, {name}", "columns", sizes, partial(explanation_of, settings=settings))
