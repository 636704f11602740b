"""rpact's enrichment simulations, run through Rscript."""

import shutil
import subprocess

SKIPPED = "rpact: skipped, as R with the rpact and mnormt packages is not installed"


def run_r(code):
    """The numbers that some R code prints; None without R or its packages."""
    if shutil.which("Rscript") is None:
        return None
    present = subprocess.run(
        ["Rscript", "-e", "library(rpact); library(mnormt)"], capture_output=True
    )
    if present.returncode:
        return None
    script = f"suppressMessages(library(rpact))\n{code}"
    done = subprocess.run(
        ["Rscript", "-"], input=script, capture_output=True, text=True, check=True
    )
    return [float(x) for x in done.stdout.split()]


def means(
    effects, n_trials, *, n_stages=2, efficacy="noEarlyEfficacy", test="Simes", rule='"best"'
):
    """An R call for S and its equal remainder, N = 1,000 and a one-sided 2.5%."""
    rows = ", ".join(f"c{tuple(row)}" for row in effects)
    return f"""getSimulationEnrichmentMeans(
      getDesignInverseNormal(kMax = {n_stages}, alpha = 0.025, typeOfDesign = "{efficacy}"),
      effectList = list(subGroups = c("S", "R"), prevalences = c(0.5, 0.5), stDevs = 1,
        effects = rbind({rows})),
      plannedSubjects = round(1000 * (1:{n_stages}) / {n_stages}), intersectionTest = "{test}",
      typeOfSelection = {rule}, maxNumberOfIterations = {n_trials}, seed = 1)"""


def trials_per_second(call, n_trials=2000):
    """The best of three, in CPU time, after a warm-up. `call` takes the number of trials."""
    timing = f"min(replicate(3, sum(system.time({call(n_trials)})[1:2])))"
    found = run_r(f"invisible({call(20)})\ncat({n_trials} / {timing})")
    return found and found[0]


def compare_speed(label, ours, call):
    """Print our trials per second beside rpact's."""
    theirs = trials_per_second(call)
    beside = SKIPPED if theirs is None else f"rpact {theirs:,.0f}, so {ours / theirs:,.1f} x"
    print(f"{label}: {ours:,.0f} trials/s; {beside}", flush=True)
