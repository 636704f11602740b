"""Whatever untidy rows and calls a trial accepts, it can be finished, and nobody has two arms."""

import tempfile
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from skenrich import KLEnrichmentDesigner, Trial, TrialProtocol
from skenrich.confirmatory import ClaimDesigner, ClosedTest, CriteriaDesigner, SelectionDesigner

SIZE = 40
FAMILY = {"high": "élevé", "all": "baseline"}
PROTOCOLS = [
    (ClaimDesigner(subgroup="marker", populations=FAMILY), None),
    (
        SelectionDesigner(
            subgroup="marker", populations=FAMILY, thresholds={"all": 9}, measure="statistic"
        ),
        ClosedTest(efficacy=[1e-9, 0.025], outcome_learner="ridge"),
    ),
    (KLEnrichmentDesigner(), None),
    (CriteriaDesigner(), None),
]
ID_SPELLINGS = [
    "{:04d}".format,
    int,
    "{}.0".format,
    "\ufeff{:04d}".format,
    " {:04d}\u200b".format,
    "{:06d}".format,
]
UNTIDY = {
    "marker": [str.upper, "{}.".format, lambda x: unicodedata.normalize("NFD", x), lambda _: None],
    "site": [int, "{} ".format, lambda _: "", lambda _: "Site 9", float],
    "crp": [
        str,
        lambda x: str(x).replace(".", ","),
        lambda _: "<0.1",
        lambda _: None,
        lambda _: "n/a",
    ],
    "date": [
        lambda x: x.replace("2027", "2072"),
        lambda x: int(x[2:].replace("-", "")),
        lambda _: "",
    ],
}
SLIPS = st.sampled_from([None, *((name, slip) for name in UNTIDY for slip in UNTIDY[name])])
ROWS = st.lists(
    st.tuples(st.integers(-3, 2), st.sampled_from(ID_SPELLINGS), SLIPS), min_size=1, max_size=2
)


def person(number):
    marker = ["élevé", "bas"][number % 2]
    crp = round(5 + 4 * np.sin(number**2), 2)
    return {"id": f"{number:04d}", "marker": marker, "site": f"0{1 + number % 3}", "crp": crp}


def number_of(id_):
    return int(float(str(id_).strip(" \ufeff\u200b")))


class UntidyCalls(RuleBasedStateMachine):
    """A call may be refused, but only by a ValueError, and then it must change nothing."""

    @initialize(parts=st.sampled_from(PROTOCOLS), is_survival=st.booleans())
    def start(self, parts, is_survival):
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "trial")
        endpoint = {"endpoint": "survival", "events": 0.7} if is_survival else {}
        protocol = TrialProtocol(*parts, n_subjects=2 * SIZE, block_size=4, **endpoint)
        self.trial = Trial.start(protocol, self.path, random_state=0)
        self.is_survival = is_survival
        self.next = 1
        self.today = pd.Timestamp("2027-01-04")
        self.entry = {}
        self.arms = {}

    def call(self, method, rows, **arguments):
        table = pd.DataFrame(rows, dtype=object if len(rows) < 3 else None).infer_objects()
        before = self.path.read_bytes()
        try:
            X = table[["marker", "site", "crp"]]
            answer = method(X, table["id"], date=table["date"], **arguments)
        except ValueError:
            assert self.path.read_bytes() == before
            return
        for row, arm in zip(rows, [] if answer is None else answer["treatment"], strict=False):
            if arm is not pd.NA:
                assert self.arms.setdefault(number_of(row["id"]), arm) == arm
                self.entry.setdefault(number_of(row["id"]), self.today)

    def tidy(self, number):
        return person(number) | {"date": str(self.entry.get(number, self.today).date())}

    def untidy(self, rows):
        made = []
        for offset, spell, slip in rows:
            number = max(self.next + offset, 1)
            row = self.tidy(number) | {"id": spell(number)}
            made.append(row if slip is None else row | {slip[0]: slip[1](row[slip[0]])})
        self.next = max(self.next, *(number_of(row["id"]) + 1 for row in made))
        return made

    def export(self):
        self.today += pd.Timedelta(days=400)
        log = self.trial.log.query("accepted")
        numbers = np.array([number_of(id_) for id_ in log["id"]])
        value = 1.5 + np.sin(numbers**3) + log["treatment"].to_numpy(float) * (numbers % 2 == 0)
        table = pd.DataFrame({"id": log["id"].to_numpy(), "outcome": value})
        if self.is_survival:
            entry = pd.Series([self.entry[number] for number in numbers])
            dates = entry + pd.to_timedelta(np.ceil(100 * value), "D")
            table = table[["id"]].assign(date=dates, event=numbers % 9 > 0)
        return {"outcomes": table, "date": self.today, "confirm": "Made up"}

    @rule(rows=ROWS, reopens=st.booleans())
    def screen(self, rows, reopens):
        self.trial = Trial.open(self.path) if reopens else self.trial
        self.call(self.trial.screen, self.untidy(rows))

    @rule(rows=ROWS, arm=st.integers(0, 1), reason=st.sampled_from([None, "In error"]))
    def record(self, rows, arm, reason):
        self.call(self.trial.record, self.untidy(rows), treatment=[arm] * len(rows), reason=reason)

    @rule(rows=ROWS, back=st.sampled_from([0, 3, SIZE]))
    def correct(self, rows, back):
        rows = [(offset - back - 3, *rest) for offset, *rest in rows]
        self.call(self.trial.correct, self.untidy(rows), reason="A slip")

    @rule(size=st.sampled_from([5, 200]))
    def screen_tidily(self, size):
        self.call(self.trial.screen, [self.tidy(self.next + step) for step in range(size)])
        self.next += size

    @precondition(lambda self: self.trial.stage == 1 and len(self.trial.log) >= SIZE)
    @rule()
    def look(self):
        self.trial.advance(self.trial.look(**self.export()))

    @invariant()
    def nobody_has_two_arms(self):
        enrolled = self.trial.log.query("accepted")
        assert len(set(map(number_of, enrolled["id"]))) == len(enrolled) == len(self.arms)
        assert "Stage" in repr(self.trial)

    def fill(self):
        """Screen tidy rows. They are refused only if a slip came first, which the user then mends."""
        rows = [self.tidy(self.next + step) for step in range(400)]
        self.next += len(rows)
        self.call(self.trial.screen, rows)
        if len(self.arms) < SIZE * self.trial.stage:
            ids = self.trial.log.query("accepted")["id"]
            mended = [self.tidy(number_of(id_)) | {"id": id_} for id_ in ids]
            self.call(self.trial.correct, mended, reason="Tidied", confirm="By the charts")
            self.call(self.trial.screen, rows, confirm="By the charts")

    def teardown(self):
        with self.folder:
            for stage in range(self.trial.stage, 3):
                self.fill()
                assert len(self.arms) >= stage * SIZE
                if stage == 1 or "A look is also due" in " ".join(repr(self.trial).split()):
                    self.look()
            assert self.trial.finish(**self.export()).analysis is not None


TestUntidyCalls = UntidyCalls.TestCase
TestUntidyCalls.settings = settings(
    max_examples=20,
    stateful_step_count=12,
    phases=[Phase.generate],  # shrinking takes minutes
)
