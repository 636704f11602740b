"""The rate of false claims under hard nulls at a one-sided 2.5%, and the power under a plain benefit.

    python tests/benchmarks/false_claims.py --file hard_nulls.csv           # every group
    python tests/benchmarks/false_claims.py survival 400 414-419 --jobs 1   # groups and cells
    python tests/benchmarks/false_claims.py --time                          # the cost of a full run

Each cell's row is added to the file as soon as it is finished. Cells that the file already holds are
skipped, so the same command resumes a run; after a change to the library, start a new file. The rates
do not depend on the number of jobs. The command fails if a cell's false claims are over the limit, or
its power is under its floor, by more than two Monte Carlo errors.
"""

import argparse
import csv
import sys
import time
import traceback
from pathlib import Path

import numpy as np
import timing  # noqa: F401  (one thread)
from hard_nulls.conditions import GROUPS, Cell, numbered_cells
from hard_nulls.hard_runs import Rates, commonest, power_floor, power_of, run_trials
from joblib import Parallel, delayed
from scipy.stats import binom

LIMIT = 0.03
MEASURES = [*Rates._fields, "mean_z", "first_run", "power", "floor", "holds"]
COLUMNS = ["number", "group", *Cell._fields, *MEASURES, "cpu_seconds", "warning", "refusal"]
_CHUNK = 25
_BATCH = 250
# A cell is settled early if a true rate at the limit would give so few claims this rarely.
_SETTLED = 0.001


def read_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("cells", nargs="*", help=f"numbers, ranges such as 3-7, or groups: {', '.join(GROUPS)}")
    add("--file", type=Path, help="the CSV file to add rows to")
    add("--trials", type=int, default=2000, help="for each null (default: %(default)s)")
    add(
        "--rerun-trials",
        type=int,
        default=10_000,
        help="run afresh for a null over 3%%; 0 for none",
    )
    add("--power-trials", type=int, default=200, help="for each benefit (default: %(default)s)")
    add("--jobs", type=int, default=-1, help="processes (default: one for each core)")
    add("--stop-early", action="store_true", help="leave a null once it is clearly under 3%%")
    add("--time", action="store_true", help="only estimate the CPU time, from a few trials")
    arguments = parser.parse_args()
    try:
        arguments.cells = chosen_cells(arguments.cells or list(GROUPS))
    except ValueError as error:
        parser.error(str(error))
    return arguments


def chosen_cells(names):
    """Return the group and the cell for each number that the names ask for."""
    chosen = {}
    for name in names:
        if name in GROUPS:
            chosen |= {number: (name, cell) for number, cell in numbered_cells(name).items()}
            continue
        first, _, last = name.partition("-")
        if not (first.isdigit() and (last or first).isdigit()):
            raise ValueError(f"{name!r} is not a group, a number or a range.")
        found = {
            number: (group, cell)
            for group, (start, _) in GROUPS.items()
            if int(first) // 100 <= start // 100 <= int(last or first) // 100
            for number, cell in numbered_cells(group).items()
            if int(first) <= number <= int(last or first)
        }
        if not found:
            raise ValueError(f"No cell has the number {name}.")
        chosen |= found
    return chosen


def timed_trials(cell, seed, trials):
    start = time.process_time()
    return run_trials(cell, seed, trials), time.process_time() - start


def measure(parallel, cell, seed, n_trials, stop_early=False):
    """Return the trials' verdicts, and the CPU seconds that they took."""
    verdicts, seconds = [], 0.0
    for start in range(0, n_trials, _BATCH):
        batch = range(start, min(start + _BATCH, n_trials))
        chunks = [batch[first : first + _CHUNK] for first in range(0, len(batch), _CHUNK)]
        for part, cost in parallel(delayed(timed_trials)(cell, seed, x) for x in chunks):
            verdicts += part
            seconds += cost
        n_claims = round(judged_rate(cell, verdicts) * len(verdicts))
        if stop_early and binom.cdf(n_claims, len(verdicts), LIMIT) < _SETTLED:
            break
    return verdicts, seconds


def judged_rate(cell, verdicts):
    """On sound data, the score test must keep its level without the help of a warning."""
    rates = Rates.of(verdicts)
    if cell.statistic == "score" and cell.missing == "none":
        return rates.false_claims
    return rates.silent_false_claims


def tolerance(rate, n_trials):
    return 2 * np.sqrt(rate * (1 - rate) / n_trials)


def null_row(parallel, number, cell, arguments):
    verdicts, seconds = measure(parallel, cell, (1, number), arguments.trials, arguments.stop_early)
    first_rate = judged_rate(cell, verdicts)
    if first_rate > LIMIT and arguments.rerun_trials:
        verdicts, more = measure(
            parallel, cell, (2, number), arguments.rerun_trials, arguments.stop_early
        )
        seconds += more
    z = [x.z for x in verdicts if np.isfinite(x.z)]
    return {
        **Rates.of(verdicts)._asdict(),
        "mean_z": np.mean(z) if z else None,
        "first_run": first_rate,
        "holds": judged_rate(cell, verdicts) <= LIMIT + tolerance(LIMIT, len(verdicts)),
        **notes_on(verdicts, seconds),
    }


def power_row(parallel, number, cell, arguments):
    verdicts, seconds = measure(parallel, cell, (1, number), arguments.power_trials)
    rates, power, floor = Rates.of(verdicts), power_of(verdicts), power_floor(cell)
    return {
        "n_trials": rates.n_trials,
        "warned": rates.warned,
        "refused": rates.refused,
        "power": power,
        "floor": floor,
        "holds": power >= floor - tolerance(floor, len(verdicts)),
        **notes_on(verdicts, seconds),
    }


def notes_on(verdicts, seconds):
    """The commonest warning is shown, so that one which is beside the point cannot hide a fault."""
    return {
        "cpu_seconds": round(seconds),
        "warning": commonest([message for x in verdicts for message in x.cautions]),
        "refusal": commonest([x.refusal for x in verdicts if x.refusal]),
    }


def has_benefit(cell):
    return cell.null == "plain benefit"


def read_rows(file):
    """Return whether each cell that the file already has a row for holds, by its number."""
    if file is None or not file.exists() or not file.stat().st_size:
        return {}
    with file.open(newline="", encoding="utf-8") as stream:
        reader = csv.DictReader(stream)
        if reader.fieldnames != COLUMNS:
            sys.exit(f"{file} has other columns than this benchmark writes. Name a new file.")
        return {int(row["number"]): row["holds"] == "True" for row in reader}


def add_row(file, row):
    with file.open("a", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, COLUMNS, lineterminator="\n")
        if not stream.tell():
            writer.writeheader()
        writer.writerow(row)


def estimate_time(arguments, n_trials=4):
    minutes = {}
    for number, (group, cell) in arguments.cells.items():
        run_trials(cell, (0, number), [n_trials])  # the first trial also pays for imports
        seconds = timed_trials(cell, (0, number), range(n_trials))[1] / n_trials
        print(f"{number}: {1000 * seconds:.0f} ms a trial", flush=True)
        planned = arguments.power_trials if has_benefit(cell) else arguments.trials
        minutes[group] = minutes.get(group, 0) + seconds * planned / 60
    for group, total in (minutes | {"in all": sum(minutes.values())}).items():
        print(f"{group}: {total:.0f} CPU minutes, before any rerun or early stop")


def run(arguments):
    holds = read_rows(arguments.file)
    for number, (group, cell) in arguments.cells.items():
        if number in holds:
            continue
        make_row = power_row if has_benefit(cell) else null_row
        try:
            row = make_row(Parallel(arguments.jobs), number, cell, arguments)
        except Exception:  # the cell gets no row, so that the next run tries it again
            print(f"Cell {number} failed.\n{traceback.format_exc()}", flush=True)
            continue
        row = {name: round(x, 4) if isinstance(x, float) else x for name, x in row.items()}
        holds[number] = row["holds"]
        if arguments.file:
            add_row(arguments.file, {"number": number, "group": group, **cell._asdict(), **row})
        shown = [f"{name} {row[name]}" for name in MEASURES if row.get(name) is not None]
        print(f"{number}: {', '.join(shown)}", flush=True)
    failed = [number for number in arguments.cells if not holds.get(number)]
    print(f"{len(arguments.cells) - len(failed)} of {len(arguments.cells)} cells hold.")
    return f"These do not: {failed}" if failed else 0


if __name__ == "__main__":
    chosen = read_arguments()
    sys.exit(estimate_time(chosen) if chosen.time else run(chosen))
