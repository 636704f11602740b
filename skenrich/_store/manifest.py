"""The JSON object of a locked design: reading it safely, and the versions that it records."""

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
    """The versions that a result may depend on."""
    versions = {"skenrich": __version__, "python": platform.python_version()}
    for module in ("numpy", "scipy", "pandas", "sklearn", "econml"):
        if sys.modules.get(module) is not None:
            versions[module.replace("sklearn", "scikit-learn")] = sys.modules[module].__version__
    return versions


def package_versions(modules: Iterable[str]) -> dict[str, str]:
    """The installed packages that provide these modules, leaving out Python's own."""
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
    """The text of a design file."""
    sealed = manifest | {"checksum": digest(manifest | {"checksum": None})}
    lines = (f" {json.dumps(key)}: {_dumps(key, value)}" for key, value in sealed.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _dumps(key: str, value: Any) -> str:
    """What people read is indented. A model's numbers would take a line each."""
    indent = None if key in ("state", "parts", "pipeline") else 1
    return json.dumps(value, indent=indent, allow_nan=False).replace("\n", "\n ")


def read_file(path: Path) -> dict[str, Any]:
    """The checked content of a design file."""
    _check_size(path.stat().st_size, path)
    return parse(path.read_bytes(), path)


def parse(text: bytes, path: Path) -> dict[str, Any]:
    """Check a design's text, and its content against its checksum."""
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
