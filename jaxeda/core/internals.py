"""Every use of JAX's private modules. Each is looked up when it is needed, and does nothing where it is absent."""

import contextlib
import functools
import io
import logging
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.backend
import numpy as np
from jax.extend.core import Primitive

_LOCK = threading.Lock()
_converters: list[Callable[[Any], Any]] = []  # What each open scope of `own_conversions` found, oldest first.
_thread = threading.local()


def _private(module: str, name: str) -> Any:
    return getattr(sys.modules.get(f"jax._src.{module}"), name, None)


@contextlib.contextmanager
def own_conversions() -> Iterator[None]:
    """Keep this thread's conversions of NumPy arrays apart from those of the rest of the program.

    Newer versions of JAX remember by its identity what an array became, in whichever precision came first, for as
    long as any trace holds the result. No public call clears or avoids that, so while any such scope is open,
    `canonicalize_value` is replaced by one that shows JAX a view of each array, which has an identity of its own.
    """
    outer, _thread.views, dtypes = getattr(_thread, "views", None), {}, sys.modules.get("jax._src.dtypes")
    with _LOCK:
        convert = _converters[0] if _converters else _private("dtypes", "canonicalize_value")
        _converters.append(convert)
        if convert is not None and len(_converters) == 1:
            vars(dtypes)["canonicalize_value"] = lambda x: convert(_view(x) if type(x) is np.ndarray else x)
    try:
        yield
    finally:
        _thread.views = outer
        with _LOCK:
            if _converters.pop() is not None and not _converters:
                vars(dtypes)["canonicalize_value"] = convert


@contextlib.contextmanager
def taken_as_arrays(kinds: tuple[type, ...], as_array: Callable[[Any], Any]) -> Iterator[None]:
    """A scope in which a jitted function, such as `jnp.dot`, takes objects of these kinds. Threads must take turns."""
    types, dtypes = _private("core", "pytype_aval_mappings"), sys.modules.get("jax._src.dtypes")
    if types is None or _private("dtypes", "canonicalize_value") is None:
        yield
        return
    added = [kind for kind in kinds if kind not in types]
    with own_conversions():
        convert = _private("dtypes", "canonicalize_value")
        for kind in added:
            types[kind] = lambda value: jax.typeof(as_array(value))
        vars(dtypes)["canonicalize_value"] = lambda x: convert(as_array(x) if isinstance(x, kinds) else x)
        try:
            yield
        finally:
            vars(dtypes)["canonicalize_value"] = convert
            for kind in added:
                del types[kind]


def _view(array: Any) -> Any:
    """The same view for each use of a large array, or a trace would hold a copy for each."""
    if (views := getattr(_thread, "views", None)) is None:
        return array
    if len(views) > 64:
        views.clear()
    return views.setdefault(id(array), (array, array.view()))[1]


def outside_jaxs_cache() -> contextlib.AbstractContextManager[Any]:
    """A scope, for this thread, in which JAX's own cache keeps no second copy of a program."""
    threshold = _private("config", "persistent_cache_min_compile_time_secs")
    return threshold(1e9) if callable(threshold) else contextlib.nullcontext()


def moved(compiled: jax.stages.Compiled, device: Any) -> jax.stages.Compiled | None:
    """A program for one device, loaded on another of its kind without compiling. None if that cannot be done."""

    class Loader(pickle.Unpickler):
        def persistent_load(self, reference: Any) -> Any:
            if reference[0] != "exec":
                return {"device": device, "client": device.client}[reference[0]]
            options = jax.extend.backend.get_compile_options(1, 1, np.array([[device.id]]))
            devices = jax.sharding.SingleDeviceSharding(device)._internal_device_list
            return device.client.deserialize_executable(
                reference[1], executable_devices=devices, compile_options=options
            )

    try:
        from jax.experimental import serialize_executable

        contents, inputs, outputs = serialize_executable.serialize(compiled)
        unloaded, arguments, no_keywords = Loader(io.BytesIO(contents)).load()
        loaded: Any = jax.stages.Compiled
        return loaded(unloaded.load(), [], inputs.unflatten(arguments), outputs, no_kwargs=no_keywords)  # type: ignore[no-any-return]
    except Exception:  # Whatever the cause, compiling mends it.
        return None


@contextlib.contextmanager
def quiet_callbacks() -> Iterator[None]:
    """A scope in which JAX prints no traceback for a callback that raises an error."""
    log = logging.getLogger("jax._src.callback")
    log.addFilter(never := lambda record: False)
    try:
        yield
    finally:
        log.removeFilter(never)


@functools.cache
def is_jaxs_primitive(primitive: Any) -> bool:
    return primitive in _jaxs_primitives(len(sys.modules))


@functools.lru_cache(maxsize=1)
def _jaxs_primitives(modules_loaded: int) -> set[Any]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src.")]
    return {value for module in modules for value in list(vars(module).values()) if issubclass(type(value), Primitive)}


def is_plain_jax_value(value: Any) -> bool:
    """Whether it is one of JAX's own objects, wraps no user's code, and is told from others by its `repr`."""
    home = type(value).__module__
    is_plain = not callable(value) or home == "jax._src.mesh" or _is_of_jax_numpy(value)
    return home.startswith(("jax.", "jaxlib.")) and is_plain and " 0x" not in repr(value)


def _is_of_jax_numpy(value: Any) -> bool:
    """Whether it is an operation that `jax.numpy` defines in terms of primitives, such as `searchsorted`."""
    return type(value).__module__.startswith("jax._src.numpy.") and hasattr(value, "expand")


def expansion(eqn: Any) -> Callable[..., Any] | None:
    """If the equation is such an operation, its definition, as a function of the operands."""
    is_expandable = eqn.primitive.name == "call_hi_primitive" and any(map(_is_of_jax_numpy, eqn.params.values()))
    return functools.partial(eqn.primitive.to_lojax, **eqn.params) if is_expandable else None


def jaxs_function(traced: Any, *more_packages: str) -> str | None:
    """The name of the function behind a jaxpr or a rule, if `jax.lax`, `jax.numpy` or one of these defines it."""
    name, _, place = (getattr(getattr(traced, "debug_info", None), "func_src_info", None) or "").partition(" at ")
    folders = (os.path.join(jax.__path__[0], "_src", package, "") for package in ("lax", "numpy", *more_packages))
    return name if place.startswith(tuple(folders)) else None
