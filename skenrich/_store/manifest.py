"""The JSON object of a locked design: reading it safely, and the versions that it records.

- `format`, `format_version`: `"skenrich-design"` and `3`
- `fingerprint`: the first 16 hexadecimal digits of the digest of `{"columns": …, "rule": …}`
- `checksum`: the digest of the whole object, with `checksum` set to null
- `created`, `versions`: the UTC time, and the versions of Python and of every package that the
  models need
- `designer`, `settings`: the class, and its parameters when fitted; a learner appears as its repr
- `columns`: the names, or positions, of the columns that the designer takes; a name such as a tuple
  or a date is stored, and matched, as its text
- `rule`: the fitted rule, as `design.py` describes it
- `pipeline`: null, or the `steps` before the designer and their output for the `probes`
- `state`: the designer, its fitted models, any pipeline steps, the probe rows, the `outcome`'s
  kind, a `tally` by stage, subgroup and arm (for survival, with its events, medians and hazard
  ratios, but no curves), any settings that were `chosen` by a search, and `marks`, 24 two-byte
  hashes that tell the look's outcome from another; each object is `{"$part": i}`
- `parts`: those objects: ours as a `kind` and numeric `fields`, and yours as an index into `models`
- `models`: null, or a list with base64 of a zlib-compressed pickle for each learner, function or
  step of your own

A digest is the SHA-256 of the JSON with sorted keys, no spaces and ASCII escapes, so layout and
line endings do not matter. Both detect accidents. Neither is a signature: someone who edits the
file can recompute them, which is why the fingerprint belongs in the protocol. A pipeline has the
fingerprint of its designer; its steps are covered by the checksum and the probes.

Types that JSON lacks are objects with one key: `$tuple`, `$interval` (left, right, closed side),
`$mapping` (a list of pairs), `$float` (an infinity), `$time`, `$date`, `$clock`, `$duration`,
`$period`, `$decimal` and `$bytes`.

A design of version 2 does not say what a search chose. Under `missing="weight"`, its `count`
includes the subjects without an outcome.

A design of version 1 has no `state` or `parts`. For a tilt or a pipeline, `models` is one pickle of
the whole design and its probe rows.
"""

import importlib.metadata
import json
import platform
import sys
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from skenrich._data.plain import digest, fingerprint
from skenrich._version import __version__

FORMAT = "skenrich-design"
DESIGN_VERSION = 3
MAX_BYTES = 2**30
MAX_DEPTH = 100


def library_versions() -> dict[str, str]:
    """Return the versions of skenrich, Python and the imported libraries that a result may depend on."""
    versions = {"skenrich": __version__, "python": platform.python_version()}
    for module in ("numpy", "scipy", "pandas", "sklearn", "econml"):
        if sys.modules.get(module) is not None:
            versions[module.replace("sklearn", "scikit-learn")] = sys.modules[module].__version__
    return versions


def describe_versions(versions: Mapping[str, str]) -> str:
    """List libraries and their versions, for a message."""
    return ", ".join(f"{name} {number}" for name, number in versions.items())


def package_versions(modules: Iterable[str]) -> dict[str, str]:
    """Return the versions of the packages that provide these modules, except skenrich and Python's own."""
    roots = {name.partition(".")[0] for name in modules} - {"__main__", "skenrich"}
    versions: dict[str, str] = {}
    for root in sorted(roots - sys.stdlib_module_names):
        found = {x: importlib.metadata.version(x) for x in _distributions().get(root, [])}
        versions |= found or {root: "(a module of your own)"}
    return versions


@cache
def _distributions() -> Mapping[str, list[str]]:
    return importlib.metadata.packages_distributions()


def seal(manifest: dict[str, Any]) -> str:
    """Return the JSON text of a design file, with its checksum filled in."""
    sealed = manifest | {"checksum": digest(manifest | {"checksum": None})}
    lines = (f" {json.dumps(key)}: {_dumps(key, value)}" for key, value in sealed.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _dumps(key: str, value: Any) -> str:
    """Return a field as JSON text, indented unless it holds models, whose numbers would take a line each."""
    indent = None if key in ("state", "parts", "pipeline") else 1
    return json.dumps(value, indent=indent, allow_nan=False).replace("\n", "\n ")


def read_file(path: Path) -> dict[str, Any]:
    """Read a design file, and return its manifest as checked by `parse`."""
    _check_size(path.stat().st_size, path)
    return parse(path.read_bytes(), path)


def parse(text: bytes, path: Path) -> dict[str, Any]:
    """Parse a design's text into its manifest, and check the format, checksum and fingerprint."""
    _check_size(len(text), path)
    try:
        manifest = json.loads(text)
        _check_depth(manifest)
    except (RecursionError, ValueError) as error:
        cause = f"it nests over {MAX_DEPTH} deep" if isinstance(error, RecursionError) else error
        raise ValueError(
            f"{path} is truncated, damaged or not a design file ({cause}). Restore it from a copy."
        ) from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ValueError(f"{path} is not a skenrich design file.")
    found = manifest.get("format_version")
    if isinstance(found, int) and found > DESIGN_VERSION:
        raise ValueError(
            f"{path} has format version {found}, which is newer than the version {DESIGN_VERSION} "
            f"that skenrich {__version__} reads. Upgrade skenrich."
        )
    try:
        whole = manifest["checksum"] == digest(manifest | {"checksum": None})
        whole &= manifest["fingerprint"] == fingerprint(manifest["columns"], manifest["rule"])
    except (KeyError, ValueError):
        whole = False
    if not whole:
        raise ValueError(
            f"{path} was edited or damaged after it was locked: its checksum or fingerprint no "
            "longer matches its content. Restore it from a copy."
        )
    return manifest


def _check_size(size: int, path: Path) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} takes {size:,} bytes, over a design's limit of {MAX_BYTES:,}.")


def _check_depth(value: Any) -> None:
    level = [value]
    for _ in range(MAX_DEPTH):
        nested = (x for x in level if isinstance(x, dict | list))
        level = [item for x in nested for item in (x.values() if isinstance(x, dict) else x)]
    if level:
        raise RecursionError
