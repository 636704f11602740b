"""A user's own objects as pickles, with the modules and the Python that they need."""

import base64
import dis
import io
import pickle
import pickletools
import platform
import re
import zlib
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from skenrich._data.plain import digest
from skenrich._store.moved import current_name

# Among the arguments of CodeType: the file name, the first line and the table of lines.
_PLACES_IN_CODE = (10, 13, 14)
# A SciPy distribution holds NumPy's global generator, whose state is no setting.
_GENERATOR = re.compile(r"numpy\..*(generator|randomstate|SeedSequence)")
_INCIDENTAL = (
    "__file__",
    "__doc__",
    "__firstlineno__",
    "__slotnames__",
    "__module__",
    "_sklearn_version",
)


def dumps(value: Any, set_aside: Callable[[Any], int | None]) -> tuple[str, set[str]]:
    """Return a value's pickle as base64 text, and the modules that it uses.

    `set_aside` gives the part index of an object to leave out of the pickle, and None for any other.
    """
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
    """Unpickle the text from `dumps`.

    `part` gives the objects that were set aside, and `own_class` any class that is named from skenrich.
    """

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return part(place) if part else super().persistent_load(place)

        def find_class(self, module: str, name: str) -> Any:
            if own_class is not None and module.partition(".")[0] == "skenrich":
                return own_class(module, name)
            return super().find_class(*current_name(module, name))

    return Unpickler(io.BytesIO(_decode(text))).load()


def outline(text: str, part: Callable[[int], Any]) -> str:
    """Return a digest of what a pickle would build, without importing or running anything.

    The bytes of a pickle change from run to run. The digest leaves out what is no setting: file names,
    line numbers, library versions, the states of generators and the random ids of classes. `part`
    gives the data that stand for an object which was set aside.
    """

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return part(place)

        def find_class(self, module: str, name: str) -> Any:
            module, name = current_name(module, name)
            # A library may move a class among its private modules.
            maker = f"{module.partition('._')[0]}.{name}".replace(
                "cloudpickle.cloudpickle", "cloudpickle"
            )
            return type(maker, (_Inert,), {"steps": [maker]})

    try:
        return _digest_of(Unpickler(io.BytesIO(_decode(text))).load(), {})
    except Exception:  # an object may pickle itself in any way, and then only its bytes can tell
        return digest(text)


class _Inert:
    """A stand-in for each class, function and object of a pickle, which records the `steps` that build it."""

    steps: list[Any]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        maker = cls.__name__
        if maker.startswith("cloudpickle._make_skeleton_"):
            # The last two arguments for a class are its random id and a spare one.
            return type("class", (_Inert,), {"steps": [arguments[:-2]]})
        if maker in ("cloudpickle._class_setstate", "cloudpickle._function_setstate"):
            return arguments[0].steps.append(arguments[1])
        made = super().__new__(cls)
        made.steps = [cls] if _GENERATOR.match(maker) else [cls, arguments, keywords]
        return made

    def __call__(self, *arguments: Any) -> Any:
        if self.steps[1:2] == [("CodeType",)]:
            arguments = tuple(x for j, x in enumerate(arguments) if j not in _PLACES_IN_CODE)
        return _Inert(self, *arguments)

    def __setstate__(self, state: Any) -> None:
        if not _GENERATOR.match(type(self).__name__):
            self.steps.append(state)

    def __setitem__(self, key: Any, value: Any) -> None:
        self.steps.append((key, value))

    def extend(self, items: Any) -> None:
        """Record the items of a list."""
        self.steps.append(items)


def _digest_of(value: Any, known: dict[int, str]) -> str:
    """Return a digest of an inert object. `known` has those of the objects met so far, by their ids."""
    if not isinstance(value, _Inert | type | dict | list | tuple | set | frozenset):
        return repr(bytes(value) if isinstance(value, bytearray | memoryview) else value)
    if id(value) not in known:
        known[id(value)] = "a cycle"
        if isinstance(value, dict):
            keys = {_digest_of(key, known): key for key in value if key not in _INCIDENTAL}
            parts = [name + _digest_of(value[keys[name]], known) for name in sorted(keys)]
        else:
            items: Any = getattr(value, "steps", ()) if isinstance(value, _Inert | type) else value
            parts = [_digest_of(item, known) for item in items]
        known[id(value)] = digest(sorted(parts) if isinstance(value, set | frozenset) else parts)
    return known[id(value)]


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
