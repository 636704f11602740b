"""The HTML reports, as text and in a real browser."""

import html
import itertools
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from awkward_trial import LABELS, awkward_results
from report.trials_to_report import KINDS, arrivals
from scipy.stats import multivariate_normal, norm, t
from sklearn.base import clone
from trials import ROOT, exact_stage1

from skenrich import (
    AdaptiveATEEstimator,
    KLEnrichmentDesigner,
    TiltSampler,
    load_design,
    read_log,
    trial_outcomes,
)
from skenrich._words import numbers
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, SequentialTest
from skenrich.report import final_report, interim_report, simulation_report
from skenrich.simulation import SubgroupScenario, simulate

BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
# A report allows no scripts, so this page looks at it from outside: on screen, and as if printed on A4.
INSPECTOR = """<pre id="found"></pre><script>const found = [];
function look(frame) {
  const page = frame.contentDocument, all = (selector) => [...page.querySelectorAll(selector)];
  const wide = () => all('html, .table').filter((x) => x.scrollWidth > x.clientWidth).length;
  const screen = wide();
  frame.width = 680;
  [...page.styleSheets[0].cssRules].find((rule) => rule.media).media.mediaText = 'all';
  const images = all('img').map((image) => [image.naturalWidth, image.alt]);
  found.push({page: frame.src, images, scripts: all('script').length, overflowing: [screen, wide()]});
  document.getElementById('found').textContent = JSON.stringify(found);
}</script>"""
REPORTS = ["interim", "final", "study"]


def read(path):
    """A report's text, and its tables by their first heading, or by their caption if they have one."""
    page, tables = path.read_text(encoding="utf-8").split("<body>")[1], {}
    page = re.sub(r"<pre>.*?</pre>", "", page, flags=re.DOTALL)  # code is not held to plain words
    for table in re.findall(r"<table>(.*?)</table>", page, re.DOTALL):
        header, *rows = (
            [html.unescape(x) for x in re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row)]
            for row in table.split("<tr>")[1:]
        )
        caption = re.search(r"<caption>(.*?)[,<]", table)
        tables.setdefault(
            caption[1] if caption else header[0],
            pd.DataFrame(rows, columns=header).set_index(header[0]),
        )
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split()), tables


def figures(table):
    return table.map(lambda x: float(x.replace(",", "") or "nan"))


@pytest.fixture(scope="module")
def results():
    return awkward_results()


@pytest.fixture(scope="module")
def folder(results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    for name in ["awkward", *KINDS]:
        (own := folder / name).mkdir()
        simulation_report(KINDS[name](own) if name in KINDS else results.table, own / "study.html")
    interim_report(
        results.design, folder / "awkward" / "interim.html", X=results.X, title=LABELS[0]
    )
    final_report(
        results.result,
        folder / "awkward" / "final.html",
        closed_test=results.closed,
        outcome_name=LABELS[1],
    )
    return folder


@pytest.mark.thorough
def test_every_kind_of_report(folder, results, tmp_path):
    """One test, since making the eighteen reports takes longer than all these checks."""
    for kind in REPORTS:
        check_labels_stay_text(folder / "awkward" / f"{kind}.html")
    for name, kind in itertools.product(KINDS, REPORTS):
        assert not re.findall(
            r"\w_\w|\w=|\bNone\b(?! was)|\bnan\b|\bbaseline\b|[][{}]",
            read(folder / name / f"{kind}.html")[0],
        ), (name, kind)
    check_interim_reports(folder)
    check_final_reports(folder, results)
    check_simulation_reports(folder)
    if BROWSER is not None:
        check_in_a_browser(sorted(folder.glob("*/*.html")), tmp_path)


def check_labels_stay_text(path):
    page = path.read_text(encoding="utf-8")
    assert "<script" not in page
    assert all(label in html.unescape(page) for label in LABELS)
    assert set(re.findall(r"<[^>]*(?:src|href)=.(.{5})", page)) == {"data:"}


def check_interim_reports(folder):
    openings = {
        "subgroups": "Go on, and enrich: favour those whose marker is positive.",
        "tilt": (
            "Go on, and enrich: favour the candidates who are predicted to benefit most, judged "
            "mainly by score"
        ),
        "survival": "Go on, enrolling everyone.",
    }
    for name, opening in openings.items():
        text, _ = read(folder / name / "interim.html")
        assert text.startswith("UNBLINDED")
        assert text.index(opening) < text.index("Conditional power") < text.index("Appendix")
    assert "The planned hazard ratio: 0.65" in text
    assert (
        read(folder / "survival" / "interim.html")[1]["Events and hazard ratios"].loc[
            "S", "Treated: events"
        ]
        == "12"
    )
    path = read(folder / "looks" / "interim.html")[1]["After stage"]
    assert path["Critical value"].tolist() == ["4.333", "2.963", "2.359", "2.014"]
    assert path.iloc[:, -1].astype(bool).tolist() == [True, True, False, False]


def check_final_reports(folder, results):
    text, tables = read(folder / "claims" / "final.html")
    assert text.startswith(
        "Final analysis Result The primary test of non-inferiority passed, for marker positive and "
        "all (everyone)."
    )
    log, flow = (
        read_log(folder / "tilt" / "log.sqlite"),
        read(folder / "tilt" / "final.html")[1]["Stage"],
    )
    assert flow.loc["2", ["Screened", "Enrolled"]].tolist() == [str(len(log)), "240"]
    assert "score: mean" in read(folder / "tilt" / "final.html")[1]["Covariate"].index

    # Each p-value, from nothing but the page.
    stages, sets = figures(tables["Each stage on its own"]), figures(tables["The intersections"])
    z = (
        stages["Logarithm of the effect"] - float(re.search(r"null value of (\S+)", text)[1])
    ) / stages["Standard error"]
    pvalues = t.sf(z, stages["Degrees of freedom"].fillna(np.inf)).reshape(2, 2)
    correlation = figures(tables["Correlations in Stage 1"])
    both = [
        1 - multivariate_normal.cdf([norm.isf(pvalues[0].min())] * 2, cov=correlation),
        pvalues[1, 1],
    ]
    combined = norm.sf(norm.isf([both, *pvalues.T]) @ [0.70711, 0.70711])
    assert sets["P-value"].tolist() == pytest.approx(combined, rel=2e-3)
    assert figures(tables["Population"][["Adjusted p-value"]]).squeeze().tolist() == pytest.approx(
        np.maximum(combined[0], combined[1:]), rel=5e-3
    )
    overall = figures(read(folder / "awkward" / "final.html")[1]["Test"]).iloc[0]
    assert norm.sf(overall["Effect"] / overall["Standard error"]) == pytest.approx(
        results.result.pvalue_, rel=5e-3
    )


def check_simulation_reports(folder):
    text, tables = read(folder / "subgroups" / "study.html")
    assert next(iter(tables.values())).shape == (4, 4)
    assert "one-sided at the level 0.025, and intervals are two-sided at 95%" in text
    assert "Those that stopped are left out" in text
    assert "a penalty of 1 on its Kullback-Leibler" in text.split("The design in words")[1]


def check_in_a_browser(paths, folder):
    frames = "".join(
        f'<iframe src="{x.as_uri()}" width="1100" height="20000" onload="look(this)"></iframe>'
        for x in paths
    )
    (folder / "inspect.html").write_text(INSPECTOR + frames)
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    )
    flags += " disable-component-update allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        BROWSER,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={folder / 'profile'}",
    ]
    shown = subprocess.run(
        [*command, (folder / "inspect.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    )
    pages = json.loads(html.unescape(re.search(r'<pre id="found">(.*?)</pre>', shown.stdout)[1]))
    assert len(pages) == len(paths)
    for found in pages:
        assert all(width > 500 and alt for width, alt in found["images"])
        assert [found["scripts"], *found["overflowing"]] == [0, 0, 0], found["page"]


@pytest.mark.parametrize(
    "design",
    [
        ClaimDesigner(subgroup="marker"),
        KLEnrichmentDesigner(subgroup="marker", allocation="neyman"),
        KLEnrichmentDesigner(penalty="auto", random_state=0),
    ],
)
def test_the_open_report_is_the_same_whatever_the_arms_the_outcomes_and_the_enrichment(
    design, tmp_path
):
    pages, plans = set(), set()
    for seed, sign in enumerate([1, -1, 0]):
        rng = np.random.default_rng(seed)
        X, arm = arrivals(400, rng), rng.integers(2, size=400)
        outcome = (sign * arm * X["score"] + rng.normal(size=400)).mask(X.index % 10 == 0)
        y = trial_outcomes(outcome, arm, stage=1 + (X.index >= 200))
        fitted = (
            clone(design)
            .set_params(looks=[0.3, 0.6], missing="drop")
            .fit(X, pd.DataFrame(y).assign(propensity=0.5))
        )
        test = SequentialTest(fitted, futility=0.3, target_power=0.9, missing="drop").fit(
            X, pd.DataFrame(y).assign(propensity=0.5)
        )
        page = interim_report(
            fitted, tmp_path / f"{seed}.html", X=X, sequential_test=test, effect=0.3, blinded=True
        ).read_text()
        pages.add(re.sub(r"on \d{4}-.*? UTC", "", page))
        plans.add(tuple(fitted.acceptance_probability(X[:9])))
    assert len(pages) == 1 < len(plans)
    assert "pending or missing for 40 of them" in page
    assert "UNBLINDED" not in page


@pytest.mark.parametrize(
    ("shift", "verdict"),
    [
        (1, "Stop the trial for efficacy"),
        (-0.5, "Stop the trial for futility"),
        (0.21, "up from the planned 200"),
    ],
)
def test_the_recommendation_follows_the_rules(shift, verdict, tmp_path):
    X, y = exact_stage1([shift], [1], [1], size=100)
    design = NonAdaptive(subgroup="group").fit(X, y)
    test = SequentialTest(design, futility=0.1, target_power=0.9).fit(X, y)
    assert verdict in read(interim_report(design, tmp_path / "a.html", sequential_test=test))[0]
    assert (
        "Stop the trial for futility"
        in read(interim_report(design, tmp_path / "b.html", futility=0.1))[0]
    ) == (shift < 0)


def test_cautions_and_departures_reach_the_reader(results, tmp_path):
    design = KLEnrichmentDesigner(subgroup=2, penalty=0)
    early = results.y["stage"] == 1
    TiltSampler(results.design, n_subjects=5, log=tmp_path / "log").screen(
        results.X[early], ids=range(early.sum())
    )
    result = AdaptiveATEEstimator(design, alternative="less").fit(results.X, results.y)
    text, _ = read(final_report(result, tmp_path / "a.html", log=tmp_path / "log"))
    for phrase in [
        "did not pass",
        "Caution: The interval for the optimal estimand",
        "The log has 5 subjects in Stage 2",
        "not the one given to the analysis",
    ]:
        assert phrase in text


def test_the_reported_seed_repeats_the_study(tmp_path):
    arguments = KLEnrichmentDesigner(subgroup=0), SubgroupScenario([0, 0.4])
    result = simulate(*arguments, n_subjects=200, n_trials=50, futility=0.2)
    seed = int(
        re.search(r"Random seed (\d+)", read(simulation_report(result, tmp_path / "a.html"))[0])[1]
    )
    assert simulate(
        *arguments, n_subjects=200, n_trials=50, futility=0.2, random_state=seed
    ).trials.equals(result.trials)


def test_a_design_from_the_first_release_and_refusals(results, tmp_path):
    old = load_design(ROOT / "tests" / "formats" / "v1" / "subgroups.json")
    assert "Treated: enrolled" not in read(interim_report(old, tmp_path / "a.html"))[0]
    result = AdaptiveATEEstimator().fit(results.X, results.y)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        final_report(result, tmp_path / "a.html")
    assert "AIPW" in final_report(result, tmp_path / "a.html", overwrite=True).read_text()
    X, y = exact_stage1([0], [1], [1])
    for call, message in [
        (
            lambda: simulation_report(pd.DataFrame(results.table.to_dict()), tmp_path / "b.html"),
            "from compare",
        ),
        (
            lambda: final_report(SequentialTest(looks=[0.5]).fit(X, y), tmp_path / "b.html"),
            "says to go on",
        ),
        (
            lambda: interim_report(results.design, tmp_path / "b.html", closed_test=results.closed),
            "same look",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_digits():
    assert [numbers.percent(x) for x in (0, 0.001, 0.5, 0.999, 1)] == [
        "0%",
        "under 1%",
        "50%",
        "over 99%",
        "100%",
    ]
    assert [numbers.interval(*x) for x in [(-0.001, 0.5), (1234.5, 5678), (-np.inf, np.inf)]] == [
        "0.00 to 0.50",
        "1,234 to 5,678",
        "none",
    ]
    assert numbers.with_error(0.80347, 0.0041, 100, "%") == "80.3% +/- 0.4"
