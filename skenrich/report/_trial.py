"""The parts that a report gains when it is of a `Trial`. Without a trial, each part is empty."""

from types import SimpleNamespace
from typing import Any

from skenrich._analysis.base import TrialAnalysis, result_of
from skenrich._data.conduct import Conduct
from skenrich._data.kinds import HAZARDS
from skenrich._data.settings import read_levels, refuse_settings
from skenrich._plan.evidence import Strata
from skenrich._plan.lost import Lost
from skenrich._plan.tally import Tally
from skenrich._protocol.protocol import describe_terms
from skenrich._running.outcome import NO_ANALYSIS, Record, side_by_side
from skenrich._stats.comparison import Comparison
from skenrich._words.numbers import count, number, pvalue
from skenrich._words.survival import ALL_FOLLOW_UP, describe_all_follow_up
from skenrich.report import _page as page
from skenrich.report._page import Block
from skenrich.report._survival import curves_by_stratum, survival_notes, survival_table

_DEFAULT_ALPHA = 0.05


def refuse_beside_trial(arguments: dict[str, Any], **defaults: Any) -> None:
    """Raise if a report of a `Trial` was given a setting that the trial itself supplies."""
    if arguments["alpha"] != _DEFAULT_ALPHA:  # a call may spell out the default
        defaults["alpha"] = None
    refuse_settings(SimpleNamespace(**arguments), defaults, "for a Trial, which states it itself")


def conduct_of(trial: Record | None, *analyses: Any) -> Conduct | None:
    """Return the conduct of the `Trial` that a report is of, or that fitted one of its analyses."""
    if trial is not None:
        return trial.terms.conduct
    for analysis in analyses:
        if isinstance(analysis, TrialAnalysis) and hasattr(analysis, "n_missing_"):
            conduct: Conduct | None = result_of(analysis).record.conduct
            if conduct is not None:
                return conduct
    return None


def levels_of(alpha: Any, confidence: Any, conduct: Conduct | None) -> tuple[float, float]:
    """Return a report's significance and confidence levels, which default to the protocol's, if any."""
    if alpha is None and conduct is not None:
        return read_levels(
            conduct.alpha, 1 - 2 * conduct.alpha if confidence is None else confidence
        )
    return read_levels(_DEFAULT_ALPHA if alpha is None else alpha, confidence)


def protocol_facts(trial: Record | None) -> dict[str, str]:
    """Return the locked protocol's fingerprint, as a row for a table of facts."""
    return {} if trial is None else {"Fingerprint of the protocol": trial.fingerprint}


def trial_notes(trial: Record | None) -> list[Block]:
    """Return paragraphs on what the look did, and what it still waits for."""
    return [] if trial is None else list(map(page.paragraph, trial.notes))


def lost_in(trial: Record | None, tally: Tally) -> Lost | None:
    """Return the counts of subjects lost from the stages of `tally`, or None if there are none."""
    if trial is None or trial.lost is None:
        return None
    lost = trial.lost.up_to(len(tally.enrolled))
    return lost if lost.total.any() else None


def follow_up_notes(trial: Record | None, lost: Lost | None) -> list[Block]:
    """Give the unit of time, and say whom the tables do not count."""
    if trial is None:
        return []
    notes = []
    if trial.terms.endpoint == "survival" and trial.has_dates:
        notes.append("Times are in days.")
    n_shown = 0 if lost is None else lost.total.sum()
    if trial.n_lost:
        text = (
            f"The latest export marks {count(trial.n_lost)} of all {count(trial.n_enrolled.sum())} "
            "subjects as lost."
        )
        if n_shown < trial.n_lost:
            text += (
                f" The tables count {count(n_shown)} of them as lost. The others were followed to the "
                "end of their stage's follow-up, or are in a stage that the tables do not show."
            )
        notes.append(text)
    if trial.n_in_error:
        notes.append(
            f"No table and no test counts the subjects who were randomised in error: {trial.n_in_error:,}."
        )
    return list(map(page.paragraph, notes))


def all_follow_up_note(trial: Record | None) -> list[Block]:
    """Count the events that a survival trial's test leaves out, if there are any."""
    if trial is None or trial.all_follow_up is None:
        return []
    return [page.paragraph(describe_all_follow_up(*trial.all_follow_up, 1 - 2 * trial.terms.alpha))]


def all_follow_up_section(trial: Record | None, strata: Strata) -> list[Block]:
    """Show the hazard ratios and the curves with the events that the test leaves out."""
    if trial is None or trial.all_follow_up is None:
        return []
    tally = trial.all_follow_up.tally
    confidence = 1 - 2 * trial.terms.alpha
    return [
        page.paragraph(ALL_FOLLOW_UP),
        survival_table(tally, strata, HAZARDS, Comparison(), confidence),
        *survival_notes(tally, strata, HAZARDS, Comparison()),
        *curves_by_stratum(tally, strata),
    ]


def departures_at_look(trial: Record | None, test: Any) -> list[Block]:
    """Return the departures from the protocol so far, and the test on any corrected data."""
    if trial is None:
        return []
    return [*map(page.paragraph, trial.departures), *other_analyses(trial, test)]


def without_analysis(trial: Record) -> dict[str, list[Block]]:
    """Return the sections of the final report of a trial that ended too soon for any analysis."""
    counts = {"Screened": map(count, trial.n_screened), "Enrolled": map(count, trial.n_enrolled)}
    return {
        "Result": [page.paragraph(NO_ANALYSIS, "verdict")],
        "Subjects": [page.table("Stage", range(1, len(trial.n_enrolled) + 1), counts)],
        "Departures from the plan": list(map(page.paragraph, trial.departures)),
        "The planned design and analysis": [
            *map(page.paragraph, describe_terms(trial.terms)),
            page.facts(protocol_facts(trial)),
        ],
    }


def other_analyses(trial: Record | None, primary: Any) -> list[Block]:
    """Return a table of the primary analysis beside those with the overrun or with corrected data."""
    if trial is None or not trial.others:
        return []
    table = side_by_side(trial, primary).dropna(subset="estimate")
    columns = {"Estimate": map(number, table["estimate"]), "P-value": map(pvalue, table["pvalue"])}
    names = [f"{title}: {name}" for title, name in table.index]
    note = f"Only the first makes a claim. {trial.overrun_note}".strip()
    return [
        page.table("Analysis", names, columns, "The result both ways"),
        page.paragraph(note, "note"),
    ]
