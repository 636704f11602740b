"""A survival trial's world, with calendar dates. It imports nothing of ours."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2027-01-04")


def candidates(first, size):
    """Two arrive each day. What would befall each is fixed by their id."""
    rows = []
    for number in range(first, first + size):
        rng = np.random.default_rng([7, number])
        rows.append(
            {
                "id": f"P{number:04d}",
                "date": (START + pd.Timedelta(days=number // 2)).date().isoformat(),
                "marker": rng.choice(["negative", "positive"]),
                "region": rng.choice(["north", "south"]),
                "age": round(rng.normal(60, 10)),
            }
        )
    return pd.DataFrame(rows)


def outcomes(log, cut_off, ratio=0.6):
    """The export at a cut-off, for those enrolled in a trial's log. Only the positives benefit."""
    enrolled = log[log["accepted"]]
    cut_off = pd.Timestamp(cut_off)
    rows = []
    for id_, arm in zip(enrolled["id"], enrolled["treatment"], strict=True):
        number = int(id_[1:])
        is_positive = np.random.default_rng([7, number]).integers(2) == 1
        wait, loss = np.random.default_rng([8, number]).exponential([120, 3000])
        wait /= ratio if arm and is_positive else 1
        last = START + pd.Timedelta(days=number // 2 + np.ceil(min(wait, loss)))
        event = int(wait <= loss and last <= cut_off)
        rows.append((id_, min(last, cut_off).date().isoformat(), event))
    return pd.DataFrame(rows, columns=["id", "date", "event"])
