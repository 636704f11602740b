import pytest

from skenrich.report import _page


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a report's time, and tests of its words do not need it."""
    monkeypatch.setattr(_page, "figure", lambda display, caption: _page.paragraph(caption))
