"""A user's own objects as pickles, with the modules and the Python that they need."""

import base64
import dis
import io
import pickle
import pickletools
import platform
import zlib
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from skenrich._store.moved import current_name


def dumps(value: Any, set_aside: Callable[[Any], int | None]) -> tuple[str, set[str]]:
    """The pickle as text, and the modules that it uses. `set_aside` numbers objects to leave out."""
    buffer = io.BytesIO()
    modules = set[str]()

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, item: Any) -> int | None:
            modules.update(_modules_of(item))
            return None if item is value else set_aside(item)

    try:
        Pickler(buffer).dump(value)
    except Exception as error:  # pickling can fail in any way that a user's object chooses
        raise ValueError(f"The design's models cannot be saved: {error}") from error
    return base64.b64encode(zlib.compress(buffer.getvalue())).decode(), modules


def loads(
    text: str,
    part: Callable[[int], Any] | None = None,
    own_class: Callable[[str, str], Any] | None = None,
) -> Any:
    """The object. `part` gives those set aside, and `own_class` any class named from our package."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return part(place) if part else super().persistent_load(place)

        def find_class(self, module: str, name: str) -> Any:
            if own_class is not None and module.partition(".")[0] == "skenrich":
                return own_class(module, name)
            return super().find_class(*current_name(module, name))

    return Unpickler(io.BytesIO(_decode(text))).load()


def check_python(text: str, python: str) -> None:
    """Refuse code compiled by another Python. Running it can crash the interpreter."""
    if python.split(".")[:2] == list(platform.python_version_tuple()[:2]):
        return
    if any(argument == "CodeType" for _, argument, _ in pickletools.genops(_decode(text))):
        raise ValueError(
            f"a function or class was pickled as code for Python {python}, and this is Python "
            f"{platform.python_version()}"
        )


def _decode(text: str) -> bytes:
    return zlib.decompress(base64.b64decode(text))


def _modules_of(item: Any) -> list[str]:
    if isinstance(item, ModuleType):
        return [item.__name__]
    if isinstance(item, CodeType):  # imports inside a function's body
        return [
            x.argval for x in dis.get_instructions(item) if x.opname == "IMPORT_NAME" and x.argval
        ]
    module = (item if isinstance(item, type | FunctionType) else type(item)).__module__
    return [module] if isinstance(module, str) else []
