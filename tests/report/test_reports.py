"""The HTML reports, as text and in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest
from awkward_trial import LABELS, awkward_results

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.report import final_report, interim_report, simulation_report
from skenrich.simulation import SubgroupScenario, simulate

BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
# A report allows no scripts, so this page looks at it from outside.
INSPECTOR = """<pre id="found"></pre><iframe src="%s" width="1100" height="900" onload="
  const page = this.contentDocument, all = (selector) => [...page.querySelectorAll(selector)];
  document.getElementById('found').textContent = JSON.stringify({
    images: all('img').map((image) => [image.naturalWidth, image.alt]),
    tables: all('table').map((t) => [...t.rows].map((r) => [...r.cells].map((c) => c.textContent))),
    scripts: all('script').length,
    overflowing: all('html, .table').filter((x) => x.scrollWidth > x.clientWidth).length,
  })"></iframe>"""


@pytest.fixture(scope="module")
def results():
    return awkward_results()


@pytest.fixture(scope="module")
def reports(results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    return {
        "interim": interim_report(
            results.design, folder / "interim.html", X=results.X, title=LABELS[0]
        ),
        "final": final_report(
            results.result,
            folder / "final.html",
            closed_test=results.closed,
            outcome_name=LABELS[1],
        ),
        "study": simulation_report(results.table, folder / "study.html"),
    }


@pytest.mark.parametrize("kind", ["interim", "final", "study"])
def test_a_report_is_self_contained_and_labels_stay_text(reports, kind):
    page = reports[kind].read_text(encoding="utf-8")
    assert "<script" not in page
    assert all(label in html.unescape(page) for label in LABELS)
    assert set(re.findall(r"<[^>]*(?:src|href)=.(.{5})", page)) == {"data:"}


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
@pytest.mark.parametrize(
    ("kind", "n_images", "n_tables"), [("interim", 3, 1), ("final", 1, 4), ("study", 1, 3)]
)
def test_in_a_browser(reports, results, tmp_path, kind, n_images, n_tables):
    (tmp_path / "inspect.html").write_text(INSPECTOR % reports[kind].as_uri())
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    )
    flags += " disable-component-update allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        BROWSER,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    shown = subprocess.run(
        [*command, (tmp_path / "inspect.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    )
    found = json.loads(html.unescape(re.search(r'<pre id="found">(.*?)</pre>', shown.stdout)[1]))
    assert (len(found["images"]), len(found["tables"])) == (n_images, n_tables)
    assert all(width > 500 and alt for width, alt in found["images"])
    assert found["scripts"] == found["overflowing"] == 0
    assert all(len({len(row) for row in table}) == 1 for table in found["tables"])
    header, *rows = found["tables"][0]
    first = pd.DataFrame(rows, columns=header).set_index(header[0])
    cell, expected = {
        "interim": ((LABELS[0], "stage2_share"), results.design.stage2_mixture_[0]),
        "final": (("optimal", "estimate"), results.result.ate_),
        "study": (("rejection_rate", LABELS[0]), results.table["rejection_rate"][0]),
    }[kind]
    assert float(first.loc[cell].split()[0]) == pytest.approx(expected, abs=1e-4)


def test_cautions_reach_the_committee(results, tmp_path):
    design = KLEnrichmentDesigner(subgroup=2, penalty=0)
    page = final_report(
        AdaptiveATEEstimator(design).fit(results.X, results.y), tmp_path / "a.html"
    ).read_text()
    assert '<p class="caution">Caution: The interval for the optimal estimand' in page


def test_the_reported_seed_repeats_the_study(tmp_path):
    arguments = KLEnrichmentDesigner(subgroup=0), SubgroupScenario([0, 0.4])
    result = simulate(*arguments, n_subjects=200, n_trials=50, futility=0.2)
    page = simulation_report(result, tmp_path / "a.html").read_text()
    seed = int(re.search(r"random_state</dt><dd>(\d+)", page)[1])
    assert simulate(
        *arguments, n_subjects=200, n_trials=50, futility=0.2, random_state=seed
    ).trials.equals(result.trials)
    assert "penalty=0.5" in page


def test_tilts_and_refusals(results, tmp_path):
    assert "<img" in interim_report(results.tilt, tmp_path / "a.html", X=results.X).read_text()
    result = AdaptiveATEEstimator().fit(results.X, results.y)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        final_report(result, tmp_path / "a.html")
    assert "AIPW" in final_report(result, tmp_path / "a.html", overwrite=True).read_text()
    with pytest.raises(ValueError, match="from compare"):
        simulation_report(pd.DataFrame(results.table.to_dict()), tmp_path / "b.html")
