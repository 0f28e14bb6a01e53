"""The whole `Result` of each instance of a batch, made when it is asked for."""

import contextlib
import dataclasses
import functools
import pickle
from collections.abc import Callable
from typing import Any

from jaxeda.core.scopes import float64
from jaxeda.errors import InputError
from jaxeda.model.arguments import Arguments
from jaxeda.model.digests import digests_of
from jaxeda.model.flat import FlatProblem
from jaxeda.model.model import Model
from jaxeda.results.result import Result

Maker = Callable[[FlatProblem, Model, int], Result]


@dataclasses.dataclass(frozen=True)
class Instances:
    """`make` takes the model of one instance and its number. Each instance has `runs` entries in the `own` arrays."""

    make: Maker
    problem: FlatProblem
    model: Model
    own: tuple[bool, ...]
    runs: int
    count: int

    def __call__(self, i: int) -> Result:
        return self.make(self.problem, self.model.of_instances(self.own, i * self.runs), i)

    def __reduce__(self) -> tuple[Any, ...]:
        """The details of thousands of instances take long, so the problem travels in their place if it can."""
        import cloudpickle

        functions: Any = self.model.functions
        bare = dataclasses.replace(self.model, functions=None)  # type: ignore[arg-type]
        with contextlib.suppress(Exception):  # Whatever keeps it from travelling, the results themselves can.
            sent = _Sent(
                cloudpickle.dumps((vars(self) | {"model": bare}, functions.form)), digests_of(functions, []).rough
            )
            sent.instances  # noqa: B018
            return _Sent, (sent.contents, sent.digest)
        return functools.partial, (list.__getitem__, [self(i) for i in range(self.count)])


@dataclasses.dataclass
class _Sent:
    """Pickled `Instances`, which are traced again when one is first asked for."""

    contents: bytes
    digest: str

    def __call__(self, i: int) -> Result:
        return self.instances(i)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sent, (self.contents, self.digest)

    @functools.cached_property
    def instances(self) -> Instances:
        with float64():
            fields, form = pickle.loads(self.contents)
            found = Instances(**fields)
            first = found.model.of_instances(found.own, 0).data.args
            functions: Any = found.problem.model(Arguments(form, first, [])).functions
        if digests_of(functions, []).rough != self.digest:
            raise InputError("the model's functions have changed since this batch was solved, so only its arrays hold")
        return dataclasses.replace(found, model=dataclasses.replace(found.model, functions=functions))
