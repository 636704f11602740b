"""Sound trials whose data are tidy, but are written in the many ways that real trials use.

Each trial takes one level of each factor. Nothing in them deserves a doubt or a refusal.
"""

from functools import partial

import numpy as np
import pandas as pd
from hard_nulls.conditions import Cell
from hard_nulls.hard_runs import protocol_of, world_of
from hard_nulls.protocol_runs import Habits, run_protocol

N_SUBJECTS = 240
_FIRST_DAY = pd.Timestamp("2016-01-04")


def each(write):
    return lambda numbers: [write(int(number)) for number in numbers]


def calendar(days):
    return _FIRST_DAY + pd.to_timedelta(days, unit="D")


def clock_times(days, zone=None):
    """Return times between 07:00 and 22:00, so that some fall on another day in UTC."""
    return (calendar(days) + pd.to_timedelta(7 + days % 16, unit="h")).tz_localize(zone)


IDS = {
    "1, 2, 3": np.asarray,
    "99951 to past 100000": lambda numbers: numbers + 99_950,
    "twelve digits": lambda numbers: 160_104_000_000 + 37 * numbers,
    "'0001'": each("{:04}".format),
    "'S-0001'": each("S-{:04}".format),
    "'P1', 'P10'": each("P{}".format),
    "'1-11', '11-1'": each(lambda n: f"{1 + n % 12}-{1 + n // 12}"),
    "'101.010'": each(lambda n: f"{101 + n % 5}.{1 + n // 5:03}"),
    "'ABC-301-07-0012'": each(lambda n: f"ABC-301-{1 + n % 9:02}-{n:04}"),
    "hexadecimal codes": each(lambda n: f"{n * 2_654_435_761 % 16**8:08x}"),
}
DATES = {
    "ISO text": lambda days: list(calendar(days).strftime("%Y-%m-%d")),
    "timestamps": calendar,
    "date objects": lambda days: calendar(days).date,
    "times of day": clock_times,
    "in UTC": partial(clock_times, zone="UTC"),
    "in Auckland": partial(clock_times, zone="Pacific/Auckland"),
    "in Los Angeles": partial(clock_times, zone="America/Los_Angeles"),
    "study days": np.asarray,
    "days since 1960": lambda days: days + 20_457.0,
    "days since 1900": lambda days: days + 42_373,
}
SUBGROUPS = [
    ("HER2-", "HER2+"),
    ("grade 1", "grade 2"),
    ("negative", "positive"),
    ("<65", ">=65"),
    ("PD-L1 <1%", "PD-L1 >1%"),
    ("I", "II"),
    ("N", "Y"),
    (0, 1),
    (False, True),
]
LABELS = [
    ("A", "AB", "B", "O"),
    ("A+", "A-", "AB+", "AB-", "B+", "O+"),
    ("grade 1", "grade 2", "grade 3"),
    ("I", "II", "IIA", "IIB", "III"),
    ("T1a", "T1b", "T2", "T2a"),
    ("0", "1+", "2+", "3+"),
    ("3+3", "3+4", "4+3", "4+4"),
    ("1-2", "3-5", "6-12", ">12"),
    ("0.5 mg", "5 mg", "2.5 mg", "25 mg"),
    ("male", "female"),
    ("smoker", "ex-smoker", "non-smoker"),
]
SITES = {
    "1 to 12": range(1, 13),
    "101 to 140": range(101, 141),
    "'01' to '12'": [f"{site:02}" for site in range(1, 13)],
    "'Site 1' to 'Site 12'": [f"Site {site}" for site in range(1, 13)],
    "'US01', 'UK01'": [f"{land}{site:02}" for land in ("US", "UK", "DE") for site in (1, 2, 10)],
    "towns": ["York", "New York", "Newport", "Newton", "St. Louis", "Malm\u00f6", "Bern", "Bonn"],
}
# From a standard normal value, for a covariate and for a continuous outcome.
NUMBERS = {
    "one decimal": lambda z: (z + 5).round(1),
    "three decimals": lambda z: (z / 10 + 1.5).round(3),
    "either sign": lambda z: (z - 0.5).round(2),
    "whole thousands": lambda z: (250 + 20 * z).round() * 1000,
}
ENDPOINTS = {
    "continuous": {},
    "continuous, 15% lost": {"missing": "at random"},
    "binary": {"outcome": "binary", "shape": "spread"},
    "hazard ratio": {"outcome": "survival"},
    **{f"{days} days": {"outcome": "survival", "horizon": days} for days in (90, 180, 365, 730)},
}
DESIGNS = {
    "claims": {"design": "claims"},
    "claims, in blocks by site": {"design": "claims", "blocks": True},
    "subgroups": {"design": "kl"},
    "tilt": {"design": "tilt"},
    "selection, with stops": {
        "design": "selection",
        "rule": "within",
        "analysis": "closed, stopping",
    },
}
FACTORS = {
    "ids": IDS,
    "dates": DATES,
    "subgroups": {", ".join(map(str, labels)): labels for labels in SUBGROUPS},
    "labels": {", ".join(labels): labels for labels in LABELS},
    "sites": SITES,
    "numbers": NUMBERS,
    "endpoint": ENDPOINTS,
    "design": DESIGNS,
    "effect": {"none": "global", "a benefit": "plain benefit"},
    "batch": {"10": 10, "40": 40, "120": 120},
    "pace": {"one in four days": 0.25, "one a day": 1, "five a day": 5},
    "export": {"in order of entry": False, "sorted by id, latest first": True},
}


def draw_levels(rng):
    """Return the name of one level of each factor."""
    return {factor: list(levels)[rng.integers(len(levels))] for factor, levels in FACTORS.items()}


def write_covariates(chosen, X, rng):
    columns = {
        "group": np.array(chosen["subgroups"])[X["group"]],
        "severity": chosen["numbers"](X["severity"]),
        "age": X["age"].round().astype(int),
        "class": rng.choice(chosen["labels"], len(X)),
        "site": rng.choice(chosen["sites"], len(X)),
    }
    return pd.DataFrame(columns)


def write_outcomes(chosen, is_continuous, export):
    if is_continuous:
        export = export.assign(outcome=chosen["numbers"](export["outcome"] - 8))
    return export.sort_values("id", ascending=False) if chosen["export"] else export


def run_tidy_trial(levels, rng):
    """Run a trial with these levels of the factors, and return its course."""
    chosen = {factor: FACTORS[factor][level] for factor, level in levels.items()}
    cell = Cell(analysis="default", null=chosen["effect"])
    cell = cell._replace(**chosen["design"], **chosen["endpoint"])
    protocol = protocol_of(cell, N_SUBJECTS)
    if cell.horizon:
        protocol.set_params(horizon=cell.horizon)
    if cell.blocks:
        protocol.set_params(stratify_by="site")
    habits = Habits(
        ids=chosen["ids"],
        dates=chosen["dates"],
        covariates=partial(write_covariates, chosen),
        outcomes=partial(write_outcomes, chosen, protocol.endpoint == "continuous"),
        batch=chosen["batch"],
        per_day=chosen["pace"],
    )
    return run_protocol(protocol, world_of(cell), rng, habits)
