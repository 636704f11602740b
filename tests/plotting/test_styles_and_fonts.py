"""Displays and reports under the caller's style, and with labels in other scripts."""

import re
import warnings

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.colors import same_color

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes
from skenrich.plotting import EnrolmentDisplay, ForestDisplay
from skenrich.report import final_report, interim_report


def fitted(labels):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"marker": np.tile(labels, 100)})
    arm = np.tile([0, 0, 1, 1], 50)
    y = trial_outcomes(rng.normal(0.3 * arm), arm, stage=np.repeat([1, 2], 100))
    design = KLEnrichmentDesigner(subgroup="marker", penalty=50.0).fit(X[:100], y[:100])
    return X, design, AdaptiveATEEstimator(design).fit(X, y)


def images(path):
    return re.findall('base64,([^"]*)', path.read_text(encoding="utf-8"))


@pytest.fixture(autouse=True)
def _only_matplotlibs_fonts(monkeypatch):
    own = [x for x in font_manager.fontManager.ttflist if x.fname.startswith(mpl.get_data_path())]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", list)
    yield
    plt.close("all")


def write_font(path, family, characters):
    pen = TTGlyphPen(None)
    pen.moveTo((100, 0))
    pen.lineTo((500, 700))
    pen.lineTo((900, 0))
    pen.closePath()
    glyph = pen.glyph()
    builder = FontBuilder(1000)
    builder.setupGlyphOrder([".notdef", "mark"])
    builder.setupCharacterMap({ord(x): "mark" for x in characters})
    builder.setupGlyf({".notdef": glyph, "mark": glyph})
    builder.setupHorizontalMetrics({".notdef": (1000, 100), "mark": (1000, 100)})
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": family, "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


def test_a_report_is_the_same_under_any_style(tmp_path):
    _, _, result = fitted(["a", "b"])
    plain = images(final_report(result, tmp_path / "plain.html"))
    assert plain
    own = {"savefig.transparent": True, "savefig.bbox": "tight", "text.usetex": True}
    for number, style in enumerate(["dark_background", "ggplot", own]):
        with plt.style.context(style):
            before = mpl.rcParams.copy()
            assert images(final_report(result, tmp_path / f"{number}.html")) == plain
            assert mpl.rcParams == before


@pytest.mark.parametrize(("style", "ink"), [("default", "black"), ("dark_background", "white")])
def test_a_displays_line_of_no_effect_shows_on_the_callers_background(style, ink):
    with plt.style.context(style):
        display = ForestDisplay.from_estimator(fitted(["a", "b"])[2])
    assert same_color(display.ax_[0].lines[-1].get_color(), ink)


@pytest.mark.parametrize(
    ("labels", "font"), [(["阳性", "阴性"], "Noto Sans CJK"), (["हाँ", "b"], "Noto Sans Devanagari")]
)
def test_one_warning_names_the_font_to_install(labels, font, tmp_path):
    X, design, result = fitted(labels)
    with pytest.warns(EnrichmentWarning, match=f"Install {font},") as caught:
        path = interim_report(design, tmp_path / "a.html", X=X)
    assert [x.category for x in caught].count(EnrichmentWarning) == 1
    if mpl.__version_info__ >= (3, 11):  # before that, matplotlib adds its own
        assert len(caught) == 1
    assert "Boxes stand for characters" in path.read_text(encoding="utf-8")
    with pytest.warns(EnrichmentWarning, match=f"Install {font},"):
        ForestDisplay.from_estimator(result)


@pytest.mark.parametrize("listed", [True, False])
def test_installed_fonts_draw_the_labels(listed, tmp_path, monkeypatch):
    """A font may have been installed before matplotlib made its list of them, or after."""
    families = {f"Chinese {listed}": "阳性", f"Korean {listed}": "음성"}
    paths = [write_font(tmp_path / f"{name}.ttf", name, text) for name, text in families.items()]
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    if listed:
        for path in paths:
            font_manager.fontManager.addfont(path)
    X, design, result = fitted(list(families.values()))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # matplotlib warns of any missing glyph
        display = EnrolmentDisplay.from_estimator(design, X)
        display.figure_.canvas.draw()
        final_report(result, tmp_path / "a.html")
    assert set(families) < set(display.ax_.get_xticklabels()[0].get_fontfamily())


def test_a_label_is_not_merged_with_the_missing_ones():
    X, _, _ = fitted(["a", "b"])
    X["site"] = np.tile(["(missing)", "(missing)", "Lyon", None], 50)
    arm = np.tile([0, 0, 1, 1], 50)
    y = trial_outcomes(np.random.default_rng(0).normal(size=200), arm)
    design = KLEnrichmentDesigner(subgroup="marker").fit(X, y)
    shares = EnrolmentDisplay(design, X, features=["site"]).tables["site"]["baseline"]
    assert shares.to_dict() == {"'(missing)'": 0.5, "Lyon": 0.25, "(missing)": 0.25}
