"""How far a trial has come, in words that say nothing of the arms, the outcomes or whom it enrols."""

import textwrap

from skenrich._running.history import History


def describe_progress(history: History, n_enrolled: int, n_in_stage: int) -> str:
    """Describe the trial's stage, its enrolment and what is due next, without unblinding it.

    The numbers screened are left out, as they would show how far the design enriches.
    """
    terms = history.terms
    of_size = "" if _may_have_grown(history) else f" of its {history.size:,}"
    lines = [
        f"Trial in {history.path.name}, with the protocol {history.locked['fingerprint']}.",
        f"Stage {history.stage} of {len(terms.sizes)} has {n_in_stage:,}{of_size} subjects; "
        f"the trial has {n_enrolled:,}. Looks on record: {len(history.looks)}.",
        _what_is_due(history, n_in_stage),
    ]
    return "\n".join(textwrap.fill(line, 96) for line in lines)


def _may_have_grown(history: History) -> bool:
    """Say whether the stage's size may be re-estimated, so that it would reveal the interim statistic."""
    return history.terms.plan.can_grow and history.stage == len(history.terms.sizes)


def _what_is_due(history: History, n_in_stage: int) -> str:
    terms = history.terms
    if history.end is not None:
        return "It has finished."
    if history.stop is not None:
        return "Enrolment has ended. The final analysis is due: call finish."
    n_needed = history.size - n_in_stage
    if history.stage < len(terms.sizes):
        text = (
            f"The next look is due after {n_needed:,} more subjects"
            if n_needed > 0
            else "A look is due now"
        )
    elif _may_have_grown(history):
        text = "The final analysis is due once this stage is full and its follow-up has ended"
    else:
        end = _end_of(history, "this stage", max(history.size, n_in_stage))
        text = f"The final analysis is due once {'this stage is full, and ' * (n_needed > 0)}{end}"
    n_fixed = len(history.fixed)
    if terms.tests_at_looks and n_fixed < history.stage - 1:
        # A closed stage may be short or overfull, and its events follow the size that it has.
        end = _end_of(history, f"Stage {n_fixed + 1}", len(history.seen[0].outcome))
        return f"{text}. A look is also due once {end}."
    return f"{text}."


def _end_of(history: History, stage: str, size: int) -> str:
    """Describe the condition that ends the follow-up of a `stage` with `size` subjects."""
    terms = history.terms
    if terms.event_share is not None:
        return f"{stage} has {terms.events_for(size):,} events"
    if terms.endpoint == "survival":
        return f"all of {stage} has been followed for {terms.horizon:g}"
    return f"all the outcomes of {stage} are in"
