"""Refuse a model that takes a `Categorical` for its label. It sees the label's index."""

import contextlib
import inspect
import numbers
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxeda.errors import InputError, Slip
from jaxeda.model.encoding import Encoding
from jaxeda.model.flat_jaxpr import inner_jaxprs, opened
from jaxeda.model.patches import patched
from jaxeda.model.source import is_library_file
from jaxeda.model.variables import Categorical

_INDEXED_FROM = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}  # The first operand that is an index.
_ORDERINGS, _EQUALITIES = ("lt", "le", "gt", "ge"), ("eq", "ne")
_DATA = np.array(np.nan)  # A value that is given, and whose numbers are not known here.
_KEEPING_VALUES = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze")


def categoricals(encoding: Encoding) -> dict[str, Categorical]:
    return {name: variable for name, variable in encoding.variables.items() if isinstance(variable, Categorical)}


@contextlib.contextmanager
def refusing_comparisons(encoding: Encoding) -> Iterator[None]:
    """A scope in which a user's comparison of a traced value with a label raises. Python would call it False."""
    variables, thread = categoricals(encoding).values(), threading.get_ident()
    has_none = any(label is None for variable in variables for label in variable.labels)

    def checked(name: str) -> Any:
        original = getattr(jax.core.Tracer, name)

        def compare(tracer: Any, other: Any) -> Any:
            frame: Any = inspect.currentframe()
            is_users = threading.get_ident() == thread and not is_library_file(frame.f_back.f_code.co_filename)
            del frame  # It refers to itself, and would keep the tracer alive.
            is_number = isinstance(other, numbers.Number | np.bool_) or hasattr(other, "shape") and np.ndim(other)
            if (
                is_users
                and not (is_number or isinstance(other, jax.Array | np.ndarray))
                and (other is not None or has_none)
            ):
                raise Slip(
                    f"compares a variable with {other!r:.60}. A model sees a Categorical as the index of its label, "
                    f"so compare it with labels.index({other!r:.60})"
                )
            return original(tracer, other)

        return compare

    with patched([(jax.core.Tracer, name, checked(name)) for name in ("__eq__", "__ne__") if variables]):
        yield


def check_uses(encoding: Encoding, jaxpr: Any) -> None:
    """An index whose labels are other numbers may only index, or be compared where that has one meaning."""
    if not (variables := categoricals(encoding)):
        return
    used = set(map(id, jaxpr.outvars))
    for eqn in reversed(jaxpr.eqns):
        if not used.isdisjoint(map(id, eqn.outvars)):
            used.update(map(id, eqn.invars))
    # `Encoding.unpack` comes first in the trace, and converts each Categorical once.
    indices = (eqn.outvars[0] for eqn in jaxpr.eqns if eqn.primitive.name == "convert_element_type")
    for (name, variable), index in zip(variables.items(), indices, strict=False):
        if id(index) not in used and variable.size:
            warnings.warn(f"the Categorical {name!r} has no effect on the model", stacklevel=2)
        misplaced = [label for i, label in enumerate(variable.labels) if isinstance(label, numbers.Real) and label != i]
        if misplaced and _Uses(variable, misplaced).are_as_numbers(
            jaxpr, {id(index)}, dict.fromkeys(map(id, opened(jaxpr)[0].invars[1:]), _DATA)
        ):
            raise InputError(
                f"the model uses the Categorical {name!r} as a number, or in a way that may mean one, but it sees "
                f"the index of the label, and not {misplaced[0]!r}. Declare it as Discrete, or "
                f"look the number up with jnp.array(labels)[v[{name!r}]]"
            )


class _Uses:
    """It follows an index through the whole numbers that are made from it."""

    def __init__(self, variable: Categorical, misplaced: list[Any]) -> None:
        self._plain_indices = [i for i in range(len(variable.labels)) if i not in misplaced]

    def are_as_numbers(self, body: Any, derived: set[int], known: dict[int, Any]) -> bool:
        """`derived` and `known` go by the identities of variables, and gain those of this body."""
        jaxpr, consts = opened(body)
        known |= dict(zip(map(id, jaxpr.constvars), consts, strict=False))
        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            values = [var.val if isinstance(var, Literal) else known.get(id(var)) for var in eqn.invars]
            if name in _KEEPING_VALUES and values[0] is not None:
                known[id(eqn.outvars[0])] = values[0]
            elif values and all(value is not None for value in values):
                known |= dict.fromkeys(map(id, eqn.outvars), _DATA)
            takes = [id(var) in derived for var in eqn.invars]
            if name.startswith("scatter"):
                del takes[1]
            if not any(takes[: _INDEXED_FROM.get(name)]):
                continue
            if bodies := inner_jaxprs(eqn):
                if any(self._are_so_within(eqn, inner, derived, known, values) for inner in bodies):
                    return True
            elif name in _ORDERINGS + _EQUALITIES:
                if not self._is_plain(name, values[takes[0]]):
                    return True
            elif name in ("sub", "div", "rem") and values[1] is not None:  # As in table[label - 1].
                return True
            elif all(jnp.issubdtype(var.aval.dtype, jnp.integer) for var in eqn.outvars):
                derived.update(map(id, eqn.outvars))
            else:
                return True
        return False

    def _are_so_within(self, eqn: Any, body: Any, derived: set[int], known: dict[int, Any], values: list[Any]) -> bool:
        """The last inputs and outputs of a body are those of its equation."""
        jaxpr, own, constants = opened(body)[0], set(), {}
        for outside, inside, value in zip(eqn.invars[::-1], jaxpr.invars[::-1], values[::-1], strict=False):
            if id(outside) in derived:
                own.add(id(inside))
            elif value is not None and eqn.primitive.name not in ("scan", "while"):
                constants[id(inside)] = value
        if eqn.params.get("name") == "_one_hot" or self.are_as_numbers(body, own, constants):
            return eqn.params.get("name") != "_one_hot"
        pairs = zip(eqn.outvars[::-1], jaxpr.outvars[::-1], strict=False)
        derived.update(id(outside) for outside, inside in pairs if id(inside) in own)
        return False

    def _is_plain(self, comparison: str, other: Any) -> bool:
        """JAX itself compares an index with 0, to count a negative one from the end."""
        if other is None or isinstance(other, jax.core.Tracer):
            return comparison in _EQUALITIES
        if comparison in _ORDERINGS:
            return comparison == "lt" and not np.any(other)
        return (
            bool(np.isin(other, self._plain_indices).all())
            or np.array_equal(np.ravel(other), range(np.size(other) or 1))
            and np.size(other) > 1
        )
