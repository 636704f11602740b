"""A trial's state as its file's entries record it: the protocol, the columns, the looks and the end."""

import copy
import re
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from skenrich._data.plain import fingerprint, from_plain, to_plain
from skenrich._data.problems import listing
from skenrich._data.records import build_table
from skenrich._data.subgroups import locate
from skenrich._design.unwrap import unwrap
from skenrich._protocol.protocol import TrialProtocol, describe_terms
from skenrich._protocol.terms import Terms, terms_of
from skenrich._running.dates import Clock
from skenrich._store.design import unlock
from skenrich._store.manifest import describe_versions, library_versions, package_versions
from skenrich._store.parts import Packer, settings_of, unpack
from skenrich._store.trial_file import TRIAL_VERSION, Entry, TrialTables
from skenrich._typing import Array

_IF_MODELS_FAIL = (
    "Install those versions in a new virtual environment, with any module of your own as it was, and "
    "open the trial there. The file is intact, and Trial.log reads its enrolments in any environment."
)
_UNREADABLE_TYPE = re.compile(r"(decimal\d+\(|dictionary<).*\[pyarrow\]")


class StageData(NamedTuple):
    """One stage's outcomes, in the order of enrolment. For survival they are times, up to its `end`."""

    outcome: Array
    event: Array | None
    end: float | None

    @classmethod
    def cut(
        cls, dates: Array, event: Array, entry: Array, end: float, horizon: float
    ) -> "StageData":
        """Return times since entry, censored at the date `end` and at the `horizon`."""
        time = np.minimum(dates, end) - entry
        return cls(np.minimum(time, horizon), event & (dates <= end) & (time <= horizon), end)

    def stored(self, ids: list[int | str]) -> dict[str, Any]:
        """Return the stage as JSON data, with the `ids` of its subjects."""
        outcome = np.where(np.isnan(self.outcome), np.array(None), self.outcome).tolist()
        event = None if self.event is None else self.event.astype(int).tolist()
        return {"ids": ids, "outcome": outcome, "event": event, "end": self.end}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "StageData":
        """Rebuild a stage from the JSON data that `StageData.stored` returned."""
        event = None if stored["event"] is None else np.array(stored["event"], bool)
        return cls(np.array(stored["outcome"], float), event, stored["end"])


class Correction(NamedTuple):
    """One correction on record: subjects' new covariates and dates of entry, by id."""

    records: dict[str, list[Any]]
    dates: dict[str, float]
    reason: str
    n_closed: int  # the stages that a look, a stop or the end had closed when the correction came
    # Ids in the open stage that keep their old values, since its design would not accept the new ones.
    as_randomised: list[str]

    def replaces(self, key: str, stage: int) -> bool:
        """Say whether the primary analysis takes the new covariates of this subject of this `stage`."""
        return stage > self.n_closed and key not in self.as_randomised


def lock_protocol(protocol: TrialProtocol) -> dict[str, Any]:
    """Return a trial's first entry: the packed protocol, the library versions and a fingerprint."""
    packer = Packer(keeps_rows=True)
    locked = {
        "format": TRIAL_VERSION,
        "state": packer.pack(protocol),
        "parts": packer.parts,
        "models": packer.pickles or None,
        "words": describe_terms(terms_of(protocol)),
        "versions": library_versions() | package_versions(packer.modules),
    }
    return locked | {"fingerprint": fingerprint_of(locked)}


def fingerprint_of(locked: dict[str, Any]) -> str:
    """Return the fingerprint of a locked protocol's settings, without running any of its code."""
    return fingerprint([], settings_of(locked["state"], locked["parts"], locked["models"] or []))


@dataclass
class History:
    """A trial's entries so far, each read once. A look is a dict, as `_store/trial_file.py` describes."""

    path: Path
    locked: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, Any] | None = None
    looks: list[dict[str, Any]] = field(default_factory=list)
    corrections: list[Correction] = field(default_factory=list)
    departures: list[str] = field(default_factory=list)  # in the order in which they came
    answered: set[str] = field(default_factory=set)  # the keys of doubts
    in_error: dict[str, dict[str, Any]] = field(default_factory=dict)  # subjects, by id
    end: dict[str, Any] | None = None
    entries: list[Entry] = field(default_factory=list)
    restored: dict[str, Any] = field(default_factory=dict)  # designs by look id; shared by copies

    def brought_up_to(self, tables: TrialTables) -> "History":
        """Return a history with the entries that have come since, or this one if there are none."""
        if tables.entries[: len(self.entries)] != self.entries:
            raise ValueError(
                f"{self.path} was replaced by another trial, or an older copy, while it was in use."
            )
        if len(tables.entries) == len(self.entries):
            return self
        copies: dict[str, Any] = {
            part.name: copy.copy(getattr(self, part.name)) for part in fields(self)
        }
        copies["restored"] = self.restored
        later = History(**copies)
        for entry in tables.entries[len(self.entries) :]:
            later._add(entry, tables.read(entry))
        return later

    def _add(self, entry: Entry, body: dict[str, Any]) -> None:
        self.entries.append(entry)
        if entry.kind == "protocol":
            self.locked = body
        elif entry.kind == "columns":
            self.columns = body
        elif entry.kind == "look":
            self.looks.append(body)
        elif entry.kind == "correction":
            records, dates, reason = (body[key] for key in ("records", "dates", "reason"))
            kept = body.get("as_randomised", [])
            self.corrections.append(Correction(records, dates, reason, self.n_closed, kept))
            if "departures" not in body:  # as in version 1
                self.departures.append(f"The entry of {listing(records)} was corrected: {reason}")
        elif entry.kind == "departure":
            self.in_error |= {str(x["id"]): x | {"time": entry.time} for x in body["in_error"]}
        else:
            self.end = body
        self.departures += body.get("departures", [])
        self.answered.update(body.get("answered", []))

    @cached_property
    def protocol(self) -> TrialProtocol:
        """The protocol as it was stated."""
        locked = self.locked
        versions = locked["versions"]
        try:
            protocol: TrialProtocol = unpack(
                locked["state"], locked["parts"], locked["models"] or [], versions["python"]
            )
        except Exception as error:  # a user's models can fail in any way in another environment
            raise ValueError(
                f"{self.path}: the protocol's models cannot be loaded here ({type(error).__name__}: "
                f"{error}). They were locked with {describe_versions(versions)}. {_IF_MODELS_FAIL}"
            ) from error
        return protocol

    @cached_property
    def template(self) -> Any:
        """One row with the names and the types of the covariates; None before the first candidate."""
        if self.columns is None:
            return None
        table = from_plain(self.columns["table"])
        # Version 1 could store the name of an Arrow type, from which pandas cannot make the type.
        types = [None if _UNREADABLE_TYPE.match(str(name)) else name for name in table["types"]]
        return build_table(table | {"types": types})

    @property
    def is_from_version_1(self) -> bool:
        """Whether the trial began in a file of version 1, whatever the file's version is now."""
        return "format" not in self.locked

    @property
    def clock(self) -> Clock | None:
        """How the trial's dates are read; None if it has been given no date."""
        if self.columns is None or self.columns["has_dates"] is None:
            return None
        return Clock(self.columns["has_dates"], self.columns.get("zone"))

    @cached_property
    def terms(self) -> Terms:
        """The protocol's design and analysis, reconciled for the columns that the trial has."""
        design = unwrap(self.protocol.design)
        subgroup = design.blueprint.subgroup
        has_covariates = True
        if self.template is not None and subgroup is not None and not design.steps:
            has_covariates = (
                len(locate(self.template, subgroup, "subgroup")) < self.template.shape[1]
            )
        return terms_of(self.protocol, has_covariates=has_covariates)

    @property
    def plans(self) -> list[dict[str, Any]]:
        """The looks that closed a stage, and so fitted a design."""
        return [look for look in self.looks if look["design"] is not None]

    def design(self, number: int) -> Any:
        """Return the design that was fitted on the first `number` stages."""
        look = self.plans[number - 1]
        key = look["id"]
        if key not in self.restored:
            self.restored[key] = unlock(look["design"], str(self.path), _IF_MODELS_FAIL)
        return self.restored[key]

    @property
    def stop(self) -> dict[str, Any] | None:
        """The look that ended enrolment, if any."""
        return self.looks[-1] if self.looks and self.looks[-1]["decision"] != "continue" else None

    @property
    def stage(self) -> int:
        """The number of the latest stage that was opened, counting from 1."""
        return 1 + sum(look["decision"] == "continue" for look in self.plans)

    @property
    def n_closed(self) -> int:
        """The number of stages that take no more subjects."""
        return self.stage - (self.stop is None and self.end is None)

    @property
    def size(self) -> int:
        """The planned size of the latest stage. Only the last stage's can have been re-estimated."""
        if self.stage == len(self.terms.sizes) and self.looks[-1]["last_size"] is not None:
            return int(self.looks[-1]["last_size"])
        return self.terms.sizes[self.stage - 1]

    @property
    def opened(self) -> float | None:
        """The date of the look that opened the latest stage; None in Stage 1, or if it had no date."""
        return None if self.stage == 1 else self.plans[self.stage - 2]["date"]

    @property
    def analyses(self) -> list[dict[str, Any]]:
        """The entries of the looks and of any end."""
        return [*self.looks, *([self.end] if self.end else [])]

    @property
    def cut_offs(self) -> list[float]:
        """The dates of the looks and of any end, where they have one."""
        return [body["date"] for body in self.analyses if body["date"] is not None]

    @property
    def stored_stages(self) -> list[dict[str, Any]]:
        """The fixed stages, as the file keeps them."""
        return [stage for body in self.analyses for stage in body["fixed"]]

    @cached_property
    def fixed(self) -> list[StageData]:
        """The data of the stages that a test has used, which later exports can no longer change."""
        return [StageData.restore(stage) for stage in self.stored_stages]

    @property
    def seen(self) -> list[StageData]:
        """The data of the stages that are not yet fixed, as the latest look saw them."""
        if self.end is not None or not self.looks:
            return []
        return [StageData.restore(stage) for stage in self.looks[-1]["seen"]]

    @property
    def corrected_dates(self) -> dict[str, float]:
        """The dates of entry that were corrected, by id."""
        return {key: day for body in self.corrections for key, day in body.dates.items()}

    @property
    def corrected_records(self) -> dict[str, list[Any]]:
        """The latest covariates of the subjects whose entries were corrected, by id."""
        return {key: record for body in self.corrections for key, record in body.records.items()}

    def require_enrolling(self) -> None:
        """Raise once the trial has stopped or finished."""
        if self.end is not None:
            raise ValueError("The trial has finished, so nothing more can be added to it.")
        if self.stop is not None:
            raise ValueError("A look has ended enrolment. Analyse the trial with finish.")


def plain(value: Any) -> Any:
    """Return `value` as JSON data for an entry. A value of an unknown type is kept as its text."""
    return to_plain(value, str)
