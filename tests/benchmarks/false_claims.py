"""The rate of false claims under hard nulls, with and without a warning, at a one-sided 2.5%.

`python tests/benchmarks/false_claims.py [--survival | --selection | --evidence] [FILE]` prints a row
for each cell, and writes them to a CSV file if one is named.
It fails if a cell is over the limit by more than
Monte Carlo error.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

sys.path.insert(0, str(Path(__file__).parents[1]))

from hard_nulls.conditions import (
    EVIDENCE_CELLS,
    SELECTION_CELLS,
    SHARP_CELLS,
    SHARP_SURVIVAL_CELLS,
    SURVIVAL_FACTORS,
    covering_cells,
)
from hard_nulls.hard_runs import Rates, run_trials

LIMIT = 0.03
N_TRIALS = 2000
N_TRIALS_IF_DOUBTFUL = 10_000
_CHUNK = 250


def measure(cell, seed, n_trials):
    chunks = (range(start, start + _CHUNK) for start in range(0, n_trials, _CHUNK))
    parts = Parallel(n_jobs=-1)(delayed(run_trials)(cell, seed, chunk) for chunk in chunks)
    return Rates.of([verdict for part in parts for verdict in part])


def judged_rate(cell, rates):
    """On sound data, the score test must keep its level without the help of a warning."""
    if cell.statistic == "score" and cell.missing == "none":
        return rates.false_claims
    return rates.silent_false_claims


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("file", nargs="?")
    parser.add_argument("--survival", action="store_true")
    parser.add_argument("--selection", action="store_true")
    parser.add_argument("--evidence", action="store_true")
    arguments = parser.parse_args()
    cells = enumerate([*covering_cells(), *SHARP_CELLS])
    if arguments.survival:
        cells = enumerate([*covering_cells(SURVIVAL_FACTORS), *SHARP_SURVIVAL_CELLS], start=100)
    if arguments.selection:
        cells = enumerate(SELECTION_CELLS, start=200)
    if arguments.evidence:
        cells = enumerate(EVIDENCE_CELLS, start=300)
    rows = []
    for number, cell in cells:
        rates = measure(cell, (1, number), N_TRIALS)
        first_rate = judged_rate(cell, rates)
        if first_rate > LIMIT:
            rates = measure(cell, (2, number), N_TRIALS_IF_DOUBTFUL)
        error = np.sqrt(LIMIT * (1 - LIMIT) / rates.n_trials)
        holds = judged_rate(cell, rates) <= LIMIT + 2 * error
        rows.append(cell._asdict() | rates._asdict() | {"first_run": first_rate, "holds": holds})
        print(number, *rows[-1].values(), sep=", ", flush=True)
    table = pd.DataFrame(rows).round(4)
    if arguments.file:
        table.to_csv(arguments.file, index=False)
    print(f"{table['holds'].sum()} of {len(table)} cells hold")
    return 0 if table["holds"].all() else 1


if __name__ == "__main__":
    sys.exit(main())
