"""How often a Trial warns, doubts or refuses when the trial is sound and its data are tidy.

Each trial draws its kind of ids, dates, labels, sites, numbers, endpoint and design at random from
hard_nulls/tidy_trials.py. A level that causes an alarm stands out in the table by level. The command
fails if any trial is refused. `--show N` prints trial N's levels and all that it was told.
"""

import argparse
import sys
from collections import defaultdict

import numpy as np
import pandas as pd
import timing  # noqa: F401  (one thread)
from hard_nulls.hard_runs import opening_of
from hard_nulls.tidy_trials import draw_levels, run_tidy_trial
from joblib import Parallel, delayed

KINDS = ["warning", "doubt", "refusal"]


def run_one(number):
    rng = np.random.default_rng([3, number])
    levels = draw_levels(rng)
    return levels, run_tidy_trial(levels, rng).notices


def print_rates(trials):
    levels = pd.DataFrame([levels for levels, _ in trials])
    fired = pd.DataFrame(
        [{kind: any(x.kind == kind for x in notices) for kind in KINDS} for _, notices in trials]
    )
    groups = {factor: fired.groupby(levels[factor]) for factor in levels}
    table = pd.concat({x: (100 * g.mean()).assign(trials=g.size()) for x, g in groups.items()})
    print("The percentage of trials with each kind of alarm, by level:")
    print(table.round(1).to_string(index_names=False))
    print(f"\nOf all {len(trials):,} trials: {fired.sum().to_dict()}")


def print_messages(trials):
    """Print each message once, with the number of trials in which one like it came."""
    alike = defaultdict(dict)
    for number, (_, notices) in enumerate(trials):
        for notice in notices:
            alike[notice.kind, opening_of(notice.message)].setdefault(number, notice)
    for (kind, _), by_trial in sorted(alike.items(), key=lambda x: (x[0][0], -len(x[1]))):
        number, first = next(iter(by_trial.items()))
        print(f"\n{kind} in {len(by_trial):,}, such as {first.call} in trial {number}:")
        print(f"    {first.message}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--show", type=int)
    arguments = parser.parse_args()
    if arguments.show is not None:
        levels, notices = run_one(arguments.show)
        print(levels, *notices, sep="\n")
        return 0
    trials = Parallel(arguments.jobs)(map(delayed(run_one), range(arguments.trials)))
    print_rates(trials)
    print_messages(trials)
    return int(any(x.kind == "refusal" for _, notices in trials for x in notices))


if __name__ == "__main__":
    sys.exit(main())
