"""Simulated trials per CPU second, against rpact and against NumPy's draws alone; and memory."""

import time
from functools import partial

import numpy as np
import rpact
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from timing import best_times, peak_megabytes

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.simulation import SubgroupScenario, simulate

N_TRIALS = 1_000_000
DESIGN = KLEnrichmentDesigner(subgroup="subgroup", penalty=0.21)
SCENARIO = SubgroupScenario([0, 0.4])
BOOTSTRAP = AdaptiveATEEstimator(inference="bootstrap", n_bootstrap=200)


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


def rate(n_trials, clock=time.process_time, **options):
    return n_trials / best_times(lambda: run(n_trials, **options), repeats=3, clock=clock)[0]


if __name__ == "__main__":
    ours, numpy = best_times(run, draws_alone, clock=time.process_time)
    print(f"2 subgroups: {N_TRIALS / ours:,.0f} trials/s, {ours / numpy:.2f} x NumPy's draws alone")
    rpact.compare_speed("KL design", N_TRIALS / ours, partial(rpact.means, [(0.4, 0)]))
    claims = ClaimDesigner(subgroup=0, populations={"S": [1], "F": "baseline"})
    rpact.compare_speed(
        "ClaimDesigner, closed test", rate(200_000, design=claims), partial(rpact.means, [(0.4, 0)])
    )
    stopping = {
        "closed_test": ClosedTest(efficacy="obrien-fleming"),
        "sequential_test": SequentialTest(),
    }
    for template in (claims, DESIGN):
        rates = {
            n: rate(
                100_000,
                design=clone(template).set_params(looks=np.arange(1, n) / n),
                n_subjects=500 * n,
                **stopping,
            )
            for n in (2, 3, 4, 8, 16)
        }
        print(
            f"{type(template).__name__}, time for each look over one look's:",
            {n: round(rates[2] / x / (n - 1), 2) for n, x in rates.items()},
        )
    three = rate(
        100_000,
        design=clone(claims).set_params(looks=[1 / 3, 2 / 3]),
        closed_test=stopping["closed_test"],
    )
    rpact.compare_speed(
        "three stages", three, partial(rpact.means, [(0.4, 0)], n_stages=3, efficacy="asOF")
    )
    nested = ClaimDesigner(subgroup=0, populations={k: list(range(k)) for k in range(1, 7)})
    print(
        "six nested populations: "
        f"{rate(10_000, design=nested, scenario=SubgroupScenario([0.2] * 6)):,.0f} trials/s"
    )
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
