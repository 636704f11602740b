"""Simulated trials per CPU second, against rpact and against NumPy's draws alone; and memory."""

import shutil
import subprocess
import time

import numpy as np
from sklearn.pipeline import make_pipeline
from timing import best_times, peak_megabytes

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.simulation import SubgroupScenario, simulate

N_TRIALS = 1_000_000
DESIGN = KLEnrichmentDesigner(subgroup="subgroup", penalty=0.21)
SCENARIO = SubgroupScenario([0, 0.4])
BOOTSTRAP = AdaptiveATEEstimator(inference="bootstrap", n_bootstrap=200)
RPACT = """
suppressMessages(library(rpact))
plan <- getDesignInverseNormal(kMax = 2, alpha = 0.05, typeOfDesign = "noEarlyEfficacy")
truth <- list(subGroups = c("S", "R"), prevalences = c(0.5, 0.5), stDevs = 1, effects = cbind(0.4, 0))
go <- function(n) getSimulationEnrichmentMeans(plan, effectList = truth, plannedSubjects = c(500, 1000),
  intersectionTest = "Simes", typeOfSelection = "best", maxNumberOfIterations = n, seed = 1)
invisible(go(20))
cat(2000 / min(replicate(3, sum(system.time(go(2000))[1:2]))))
"""


def run(n_trials=N_TRIALS, design=DESIGN, scenario=SCENARIO, n_subjects=1000, **options):
    options |= {"n_subjects": n_subjects, "n_trials": n_trials, "progress": False}
    return simulate(design, scenario, random_state=0, **options)


def draws_alone(chunk=8000):
    """Counts, means and variances for both stages. Stage 2's shares differ by trial, as they do."""
    rng = np.random.default_rng(0)
    share = rng.uniform(0, 0.2, (chunk, 1))
    stages = np.full(4, 0.25), np.hstack([share, 1 - share, share, 1 - share]) / 2
    for _ in range(N_TRIALS // chunk):
        for shares in stages:
            count = np.maximum(rng.multinomial(500, shares, chunk), 2)
            rng.standard_normal(count.shape) / np.sqrt(count)
            rng.chisquare(count - 1) / (count - 1)


def rpact_rate():
    if shutil.which("Rscript") is None:
        return None
    done = subprocess.run(["Rscript", "-e", RPACT], capture_output=True, text=True)
    return None if done.returncode else float(done.stdout)


def rate(n_trials, clock=time.process_time, **options):
    return n_trials / best_times(lambda: run(n_trials, **options), repeats=3, clock=clock)[0]


if __name__ == "__main__":
    ours, numpy = best_times(run, draws_alone, clock=time.process_time)
    print(f"2 subgroups: {N_TRIALS / ours:,.0f} trials/s, {ours / numpy:.2f} x NumPy's draws alone")
    rpact = rpact_rate()
    if rpact is None:
        print("rpact: skipped, as R with the rpact package is not installed")
    else:
        print(f"rpact: {rpact:,.0f} trials/s; ours is {N_TRIALS / ours / rpact:,.0f} x that")
    for size in (100, 1000, 100_000, 10_000_000):
        print(f"N = {size:,}: {rate(200_000, n_subjects=size):,.0f} trials/s")
    five = SubgroupScenario(np.linspace(0, 0.4, 5))
    print(f"5 subgroups: {rate(100_000, scenario=five):,.0f} trials/s")
    print(f"bootstrap, B = 200: {rate(4000, estimator=BOOTSTRAP):,.0f} trials/s")
    print(f"subject by subject: {rate(100, design=make_pipeline(DESIGN)):,.0f} trials/s")
    one, two = (rate(4_000_000, clock=time.perf_counter, n_jobs=jobs) for jobs in (1, 2))
    print(f"two cores: {two:,.0f} trials per second of wall time, {two / one:.2f} x one core")

    for size, estimator in [(10_000_000, None), (20_000, BOOTSTRAP)]:

        def summarised(size=size, estimator=estimator):
            result = run(size, estimator=estimator)
            result.summary()
            return result

        peak, result = peak_megabytes(summarised)
        table = result.trials.memory_usage().sum() / 1e6
        kind = "bootstrapped " if estimator else ""
        print(f"{size:,} {kind}trials and their summary: {peak - table:.0f} MB beyond the table")
