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

# Among the arguments of CodeType: the file name, the first line and the table of lines.
_PLACES_IN_CODE = (10, 13, 14)
_INCIDENTAL = ("__file__", "__doc__", "__firstlineno__", "__slotnames__", "_sklearn_version")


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


def outline(text: str, part: Callable[[int], Any]) -> list[Any]:
    """Return what a pickle would build, as JSON data, without importing or running anything.

    The bytes of a pickle change from run to run. The outline leaves out what is no setting: file
    names, line numbers, library versions and the random ids of classes. `part` gives the
    data that stand for an object which was set aside.
    """
    steps: list[Any] = []

    class Inert:
        """Stands for each class, function and object of the pickle, and records what is done to it."""

        def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
            number = len(steps)
            makes_class = cls.__name__.startswith("cloudpickle._make_skeleton_")
            # The last two arguments for a class are its random id and a spare one.
            steps.append([cls.__name__, arguments[:-2] if makes_class else arguments, keywords])
            if makes_class:
                return type(f"class {number}", (Inert,), {})
            made = super().__new__(cls)
            vars(made)["number"] = number
            return made

        def __call__(self, *arguments: Any) -> Any:
            if steps[vars(self)["number"]][1] == ("CodeType",):
                arguments = tuple(x for j, x in enumerate(arguments) if j not in _PLACES_IN_CODE)
            return Inert(self, *arguments)

        def __setstate__(self, state: Any) -> None:
            Inert(self, "state", state)

        def __setitem__(self, key: Any, value: Any) -> None:
            Inert(self, "item", key, value)

        def extend(self, items: Any) -> None:
            Inert(self, "items", items)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return part(place)

        def find_class(self, module: str, name: str) -> Any:
            module, name = current_name(module, name)
            # A library may move a class among its own modules.
            return type(f"{module.partition('.')[0]}.{name}", (Inert,), {})

    def as_data(value: Any, outer: tuple[int, ...] = ()) -> Any:
        if isinstance(value, Inert | type):
            return {"made": value.__name__ if isinstance(value, type) else vars(value)["number"]}
        if id(value) in outer:
            return {"cycle": outer.index(id(value))}
        if isinstance(value, dict):
            pairs = ([key, item] for key, item in value.items() if key not in _INCIDENTAL)
            return {"dict": sorted((as_data(pair, (*outer, id(value))) for pair in pairs), key=str)}
        if isinstance(value, list | tuple | set | frozenset):
            items = [as_data(item, (*outer, id(value))) for item in value]
            return sorted(items, key=str) if isinstance(value, set | frozenset) else items
        return repr(bytes(value) if isinstance(value, bytearray | memoryview) else value)

    try:
        return [as_data(Unpickler(io.BytesIO(_decode(text))).load()), as_data(steps)]
    except Exception:  # an object may pickle itself in any way, and then only its bytes can tell
        return [text]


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
