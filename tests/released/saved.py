"""The designs that the first release locked."""

import platform

import pandas as pd
import pytest
from released import program

from skenrich import load_design, read_manifest


def load_saved(kind):
    """The design, unless its pickles cannot run here: it must then be refused, and the test skipped."""
    path = program.HERE / f"{kind}.json"
    manifest = read_manifest(path)
    python, pandas = (manifest["versions"][x].split(".") for x in ("python", "pandas"))
    if kind == "function" and python[:2] != [*platform.python_version_tuple()[:2]]:
        reason = "its pickled code needs the Python that wrote it"
    elif manifest["rule"]["kind"] == "subgroups" and not manifest["pipeline"]:
        return load_design(path)
    elif int(pd.__version__.split(".")[0]) < int(pandas[0]):
        reason = "an older pandas cannot unpickle its rows"
    else:
        return load_design(path, trusted=True)
    with pytest.raises(ValueError, match="environment that locked"):
        load_design(path, trusted=True)
    pytest.skip(reason)
