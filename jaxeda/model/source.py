"""Digests of a user's Python: the code of a function, and all the code and data that it can reach.

Comments, layout, docstrings, file names and the names of local and global variables are no part of them. A library's
function counts by its name alone.
"""

import ast
import contextlib
import dis
import enum
import functools
import hashlib
import importlib.util
import numbers
import os
import sys
import sysconfig
import time
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeda.model.arguments import is_key

_LIBRARIES = tuple(
    os.path.realpath(folder) + os.sep
    for folder in (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), os.path.dirname(__file__) + "/..")
)
_IDLE = {"NOP", "RESUME", "EXTENDED_ARG", "PRECALL", "PUSH_NULL", "NOT_TAKEN"}  # They come and go with the layout.
_MOST_PARTS, _MOST_NAMED_ENTRIES, _MOST_OBJECTS, _DEEPEST = 500, 30, 300_000, 40
_IMPORTED, _SECONDS_TO_IMPORT = time.monotonic(), 600
_PLAIN = (bool, int, float, complex, str, bytes, types.NoneType, types.EllipsisType, range, slice)


class Part(NamedTuple):
    """`name` is for messages. A change to a part that is not `decisive`, such as a path, may well be harmless."""

    name: str
    digest: str
    decisive: bool


@functools.cache
def is_library_file(filename: str) -> bool:
    path = os.path.realpath(filename)
    return filename.startswith("<frozen") or path.startswith(_LIBRARIES) or f"-packages{os.sep}" in path


def parts_of(thing: Any, name: str, is_data: bool = False) -> dict[str, Part]:
    """By their places, which follow the order in which the code uses them. All data is decisive, except a path."""
    walk = _Walk((lambda part: not _is_a_path(part)) if is_data else _is_decisive)
    walk.part(thing, "", name)
    return walk.parts


def digest_of(thing: Any) -> str:
    return _hashed(_Walk(_is_decisive).text(thing, 0))


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:32]


class _Contents(NamedTuple):
    """What an object is by itself, and the objects that it holds, each with a name."""

    own: str
    held: list[tuple[str, Any]]
    has_named_parts: bool = False


class _Walk:
    def __init__(self, is_decisive: Callable[[Any], bool]) -> None:
        self._is_decisive = is_decisive
        self.parts: dict[str, Part] = {}
        self._seen: dict[int, tuple[Any, str]] = {}  # It keeps each object, whose identity must not be used again.

    def part(self, thing: Any, place: str, name: str) -> None:
        if id(thing) in self._seen and callable(thing):
            self.parts[place] = Part(name, _hashed(self._seen[id(thing)][1]), True)
        elif (
            (found := _contents(thing)).has_named_parts and len(self.parts) < _MOST_PARTS and len(place) < 3 * _DEEPEST
        ):
            self._seen[id(thing)] = thing, place
            self.parts[place] = Part(name, _hashed(found.own), self._is_decisive(thing))
            for i, (label, held) in enumerate(found.held):
                self.part(
                    held,
                    f"{place}/{_hashed(label)[:6]}" if isinstance(thing, Mapping) else f"{place}.{i}",
                    name + label if label[:1] in ".[" else label,
                )
        else:
            self.parts[place] = Part(name, _hashed(self.text(thing, 0)), self._is_decisive(thing))

    def text(self, thing: Any, depth: int) -> str:
        if type(thing) in _PLAIN:
            return repr(thing)
        if id(thing) not in self._seen:
            self._seen[id(thing)] = thing, "itself"
            if depth < _DEEPEST and len(self._seen) < _MOST_OBJECTS:
                own, held, _ = _contents(thing)
                texts = [self.text(item, depth + 1) for _, item in held]
                self._seen[id(thing)] = thing, _hashed(repr((own, texts)))
        return self._seen[id(thing)][1]


def _is_decisive(thing: Any) -> bool:
    """Code and numbers are. Text, and a library's objects such as files and loggers, often differ between runs."""
    if isinstance(thing, float) and _is_a_clocks(thing):
        return False
    if isinstance(thing, list | tuple | set | frozenset):
        return any(not isinstance(item, str | os.PathLike) for item in thing)
    return (
        isinstance(thing, numbers.Number | Mapping | enum.Enum) or callable(thing) or hasattr(type(thing), "__array__")
    )


def _is_a_clocks(value: float) -> bool:
    """Whether it looks like the time at which this program began, or a later one."""
    since = time.monotonic() - _IMPORTED + _SECONDS_TO_IMPORT
    return float(f"{value:.9g}") != value and any(
        0 <= now - value <= since for now in (time.time(), time.perf_counter())
    )


def _is_a_path(thing: Any) -> bool:
    return isinstance(thing, os.PathLike) or (isinstance(thing, str) and os.path.isabs(thing))


def _contents(thing: Any) -> _Contents:
    kind = type(thing)
    if kind in _PLAIN or isinstance(thing, enum.Enum | np.dtype):
        return _Contents(repr(thing), [])
    if isinstance(thing, types.ModuleType):
        return _Contents("a module", [])
    if isinstance(thing, types.FunctionType):
        return _of_function(thing)
    if isinstance(thing, type):
        return _of_class(thing)
    if isinstance(thing, types.MethodType):
        return _Contents("a method", [("", thing.__func__), (".__self__", thing.__self__)], True)
    if isinstance(thing, property | functools.cached_property):
        return _Contents("a property", [("", getattr(thing, "fget", None) or thing.func)], True)  # type: ignore[union-attr]
    if isinstance(thing, functools.partial):
        return _Contents("a partial", [("", thing.func), (".args", thing.args), (".keywords", thing.keywords)], True)
    if isinstance(thing, jax.core.Tracer):
        return _Contents("a tracer", [])
    if kind is np.ndarray and thing.ndim == 1 and len(thing) <= _MOST_NAMED_ENTRIES:
        return _contents(thing.tolist())
    if hasattr(kind, "__array__"):
        return _of_array(thing)
    if isinstance(thing, Mapping) and kind.__module__ in ("builtins", "collections"):
        entries = sorted(((digest_of(key), f"[{key!r:.40}]", item) for key, item in thing.items()), key=lambda e: e[0])
        keys, held = [entry[0] for entry in entries], [entry[1:] for entry in entries]
        return _Contents(repr(keys), held, len(held) <= _MOST_NAMED_ENTRIES)
    if isinstance(thing, list | tuple):
        held = [(f"[{i}]", item) for i, item in enumerate(thing)]
        return _Contents(f"a list of {len(held)}", held, len(held) <= _MOST_NAMED_ENTRIES)
    if isinstance(thing, set | frozenset):
        return _Contents(repr(sorted(map(digest_of, thing))), [])
    return _of_object(thing)


def _of_array(thing: Any) -> _Contents:
    """A table's labels count too."""
    try:
        array = np.asarray(jax.random.key_data(thing) if is_key(thing) else thing)
    except (TypeError, ValueError, RuntimeError):
        return _of_object(thing)
    labels = [getattr(thing, name, None) for name in ("columns", "index", "mask")]
    held = [np.asarray(label).tolist() for label in labels if label is not None and not callable(label)]
    if array.dtype == object:
        return _Contents(str(array.shape), [("", item) for item in (*held, array.tolist())])
    return _Contents(f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}", [("", held)])


def _of_object(thing: Any) -> _Contents:
    state = getattr(thing, "__dict__", None)
    if isinstance(state, dict) and (not _is_library(type(thing)) or isinstance(thing, types.SimpleNamespace)):
        return _Contents("an object", [("", type(thing)), *((f".{k}", state[k]) for k in sorted(state))], True)
    if callable(thing) and callable(wrapped := getattr(thing, "__wrapped__", None)):
        return _Contents(type(thing).__name__, [("", wrapped)], True)
    try:
        reduced = thing.__reduce_ex__(4)
    except Exception:  # It cannot say what it holds, as a lock or an open file cannot.
        return _Contents(type(thing).__name__, [("", getattr(thing, "__name__", None))])
    pieces = [reduced] if isinstance(reduced, str) else reduced
    return _Contents(type(thing).__name__, [("", list(p) if isinstance(p, Iterator) else p) for p in pieces])


def _is_library(thing: type | types.ModuleType) -> bool:
    module = thing if isinstance(thing, types.ModuleType) else sys.modules.get(thing.__module__)
    filename = getattr(module, "__file__", None)
    return is_library_file(filename) if filename else getattr(module, "__name__", "") in sys.stdlib_module_names


def _of_class(kind: type) -> _Contents:
    if _is_library(kind):
        return _Contents(kind.__name__, [])
    members = {
        name: member
        for name, member in sorted(vars(kind).items())
        if not name.startswith(("__", "_abc_")) or _is_written_by_hand(member)
    }
    held = [(f"{kind.__name__}.{name}", member) for name, member in members.items()]
    return _Contents(repr(list(members)), [*held, *((base.__name__, base) for base in kind.__bases__)], True)


def _is_written_by_hand(member: Any) -> bool:
    """A dataclass makes its special methods from text."""
    code = getattr(member, "__code__", None)
    is_own = code is not None and not is_library_file(code.co_filename)
    return is_own and "__create_fn__" not in code.co_qualname and code.co_name != "__annotate__"  # type: ignore[union-attr]


def _of_function(function: types.FunctionType) -> _Contents:
    """A library's closure, such as the result of `jax.grad`, may hold a user's function."""
    code, cells = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            cells[name] = cell.cell_contents
        except ValueError:  # It is still empty.
            continue
    if is_library_file(code.co_filename):
        return _Contents(function.__qualname__, list(cells.items()), True)
    reading = _Reading(code)
    held: list[tuple[str, Any]] = [(".defaults", function.__defaults__), (".keywords", function.__kwdefaults__)]
    for (is_global, name), is_assigned in reading.outer_names.items():
        value = None if is_assigned else (function.__globals__ if is_global else cells).get(name)
        if isinstance(value, types.ModuleType) and not _is_library(value):
            held += [(f"{name}.{key}", vars(value)[key]) for key in reading.attributes if key in vars(value)]
        else:
            held.append((name, value))
    held += [(name, _digest_of_module(name)) for name in reading.imports]
    return _Contents(repr((code.co_argcount, reading.steps)), held, True)


def _digest_of_module(name: str) -> int | None:
    """Of a user's own that a function imports by itself, and which therefore may not be loaded yet."""
    with contextlib.suppress(ImportError, ValueError, OSError, SyntaxError):
        top = importlib.util.find_spec(name.partition(".")[0])
        if top and top.origin and top.has_location and not is_library_file(top.origin):
            origin = getattr(importlib.util.find_spec(name), "origin", None) or top.origin
            with open(origin, "rb") as file:
                return int(_hashed(ast.dump(ast.parse(file.read()))), 16)
    return None


class _Reading:
    """The `steps` of some bytecode, with its variables numbered. `outer_names` has each that is global or closed over,
    and whether the code assigns to it, which makes it the function's own state."""

    def __init__(self, code: types.CodeType) -> None:
        self.outer_names: dict[tuple[bool, str], bool] = {}
        self.attributes: dict[str, None] = {}
        self.imports: dict[str, None] = {}
        self._free, self._numbers = set(code.co_freevars), dict[Any, int]()
        self.steps = self._steps(code)

    def _steps(self, code: types.CodeType) -> list[Any]:
        steps: list[Any] = []
        positions, jumps = {}, {}
        for step in dis.get_instructions(code):
            positions[step.offset] = len(steps)
            if step.opcode in dis.hasjrel:
                jumps[len(steps)] = step.argval
                steps.append(step.opname)
            elif step.opname not in _IDLE:
                steps += self._plain(step, code)
        return [*steps, [(source, positions.get(target)) for source, target in jumps.items()]]

    def _plain(self, step: dis.Instruction, code: types.CodeType) -> list[Any]:
        name, value = step.opname.replace("LOAD_METHOD", "LOAD_ATTR").replace("_BORROW", ""), step.argval
        if step.opcode in dis.hasconst:
            constant = code.co_consts[step.arg or 0]
            return [self._steps(constant) if isinstance(constant, types.CodeType) else digest_of(constant)]
        if "_FAST" in name:  # Two on one line may be joined into one step.
            names = value if isinstance(value, tuple) else (value,)
            return [(verb, self._number(each)) for verb, each in zip(name.split("_")[::2], names, strict=False)]
        if "_GLOBAL" in name or step.opcode in dis.hasfree:
            key = "_GLOBAL" in name, value
            if key[0] or value in self._free:
                self.outer_names[key] = self.outer_names.get(key, False) or name.startswith("STORE")
            return [(name, value if key[0] and value in vars(sys.modules["builtins"]) else self._number(key))]
        if name in ("LOAD_ATTR", "IMPORT_NAME"):
            (self.attributes if name == "LOAD_ATTR" else self.imports)[value] = None
        return [(name, repr(value))]

    def _number(self, variable: Any) -> int:
        return self._numbers.setdefault(variable, len(self._numbers))
