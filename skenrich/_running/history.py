"""What a trial's entries say: its protocol, its columns, its looks and its end."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from skenrich._data.plain import fingerprint, from_plain, to_plain
from skenrich._data.records import build_table
from skenrich._data.subgroups import locate
from skenrich._design.unwrap import unwrap
from skenrich._protocol.protocol import TrialProtocol, describe_terms
from skenrich._protocol.terms import Terms, terms_of
from skenrich._running.dates import Clock
from skenrich._store.design import unlock
from skenrich._store.manifest import library_versions, package_versions
from skenrich._store.parts import Packer, unpack
from skenrich._store.trial_file import Entry, TrialTables
from skenrich._typing import Array


class StageData(NamedTuple):
    """One stage's outcomes, in the order of enrolment. For survival they are times, up to its `end`."""

    outcome: Array
    event: Array | None
    end: float | None

    def stored(self) -> dict[str, Any]:
        """For an entry."""
        outcome = np.where(np.isnan(self.outcome), np.array(None), self.outcome).tolist()
        event = None if self.event is None else self.event.astype(int).tolist()
        return {"outcome": outcome, "event": event, "end": self.end}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "StageData":
        """From an entry."""
        event = None if stored["event"] is None else np.array(stored["event"], bool)
        return cls(np.array(stored["outcome"], float), event, stored["end"])


def lock_protocol(protocol: TrialProtocol) -> dict[str, Any]:
    """The first entry."""
    terms = terms_of(protocol)
    packer = Packer(keeps_rows=True)
    locked = {"state": packer.pack(protocol), "parts": packer.parts, "words": describe_terms(terms)}
    return locked | {
        "fingerprint": fingerprint(locked["state"], [locked["parts"], locked["words"]]),
        "models": packer.pickles or None,
        "versions": library_versions() | package_versions(packer.modules),
    }


@dataclass
class History:
    """Every entry so far, read once. A look is a dict, as docs/formats.md describes it."""

    path: Path
    locked: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, Any] | None = None
    looks: list[dict[str, Any]] = field(default_factory=list)
    corrections: list[dict[str, Any]] = field(default_factory=list)
    end: dict[str, Any] | None = None
    entries: list[Entry] = field(default_factory=list)
    restored: dict[str, Any] = field(default_factory=dict)  # by digest; it outlives this object

    def brought_up_to(self, tables: TrialTables) -> "History":
        """With the entries that have come since. It is itself if there are none."""
        if tables.entries[: len(self.entries)] != self.entries:
            raise ValueError(
                f"{self.path} was replaced by another trial, or an older copy, while it was in use."
            )
        if len(tables.entries) == len(self.entries):
            return self
        later = History(
            self.path,
            self.locked,
            self.columns,
            [*self.looks],
            [*self.corrections],
            self.end,
            [*tables.entries],
            self.restored,
        )
        for entry in tables.entries[len(self.entries) :]:
            body = tables.read(entry)
            if entry.kind == "protocol":
                later.locked = body
            elif entry.kind == "columns":
                later.columns = body
            elif entry.kind == "look":
                later.looks.append(body)
            elif entry.kind == "correction":
                later.corrections.append(body)
            else:
                later.end = body
        return later

    @cached_property
    def protocol(self) -> TrialProtocol:
        """As it was stated."""
        locked = self.locked
        protocol: TrialProtocol = unpack(
            locked["state"], locked["parts"], locked["models"] or [], locked["versions"]["python"]
        )
        return protocol

    @cached_property
    def template(self) -> Any:
        """One row with the names and the types of the covariates; None before the first candidate."""
        return None if self.columns is None else build_table(from_plain(self.columns["table"]))

    @property
    def clock(self) -> Clock | None:
        """None if the trial has been given no date."""
        has_dates = None if self.columns is None else self.columns["has_dates"]
        return None if has_dates is None else Clock(has_dates)

    @cached_property
    def terms(self) -> Terms:
        """Those of the protocol, for the columns that the trial has."""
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
        """The looks that closed a stage."""
        return [look for look in self.looks if look["design"] is not None]

    def design(self, number: int) -> Any:
        """The one that was fitted on so many stages."""
        look = self.plans[number - 1]
        key = look["id"]
        if key not in self.restored:
            self.restored[key] = unlock(look["design"], self.path)
        return self.restored[key]

    @property
    def stop(self) -> dict[str, Any] | None:
        """The look that ended enrolment, if any."""
        return self.looks[-1] if self.looks and self.looks[-1]["decision"] != "continue" else None

    @property
    def stage(self) -> int:
        """The latest that was opened."""
        return 1 + sum(look["decision"] == "continue" for look in self.plans)

    @property
    def size(self) -> int:
        """That of the latest stage. Only the last one can have been enlarged."""
        if self.stage == len(self.terms.sizes) and self.looks[-1]["last_size"] is not None:
            return int(self.looks[-1]["last_size"])
        return self.terms.sizes[self.stage - 1]

    @property
    def opened(self) -> float | None:
        """The date of the look that opened the latest stage."""
        return None if self.stage == 1 else self.plans[self.stage - 2]["date"]

    @cached_property
    def fixed(self) -> list[StageData]:
        """The stages whose statistics can no longer move."""
        bodies = [*self.looks, *([self.end] if self.end else [])]
        return [StageData.restore(stage) for body in bodies for stage in body["fixed"]]

    @property
    def seen(self) -> list[StageData]:
        """The stages after those, as the latest look saw them."""
        if self.end is not None or not self.looks:
            return []
        return [StageData.restore(stage) for stage in self.looks[-1]["seen"]]

    @property
    def corrected_dates(self) -> dict[str, float]:
        """Those of entry, by id."""
        return {key: day for body in self.corrections for key, day in body["dates"].items()}

    def require_enrolling(self) -> None:
        """Raise once the trial has stopped or finished."""
        if self.end is not None:
            raise ValueError("The trial has finished, so nothing more can be added to it.")
        if self.stop is not None:
            raise ValueError("A look has ended enrolment. Analyse the trial with finish.")


def plain(value: Any) -> Any:
    """For an entry; a value of an unknown type is kept as its text."""
    return to_plain(value, str)
