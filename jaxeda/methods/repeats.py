"""What this process has spent on each form of model in NumPy, so that one that is solved again and again is compiled.

Models have the same form if they differ only in their numbers. They then share a compiled program.
"""

import dataclasses
import hashlib
import threading
import time
from typing import Any

import jax
import numpy as np

from jaxeda.hybrid import tuning
from jaxeda.model.arguments import is_key
from jaxeda.run.lockstep import SECONDS_TO_COMPILE
from jaxeda.run.plan import Plan

_MOST_FORMS = 256


@dataclasses.dataclass
class _Past:
    steps: list[int] = dataclasses.field(default_factory=list)  # Of each solve in NumPy.
    calls: set[bytes] = dataclasses.field(default_factory=set)  # Their digests.
    is_compiled: bool = False


_pasts: dict[str, _Past] = {}
_LOCK = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Repeat:
    """One solve, among the others of its form."""

    past: _Past
    digest: bytes
    compiles: bool

    def note(self, steps: int) -> None:
        """After it has taken these steps."""
        if self.compiles:
            self.past.is_compiled = True
        elif self.digest not in self.past.calls:
            self.past.calls.add(self.digest)
            self.past.steps.append(steps)


def of(plan: Plan) -> Repeat | None:
    """None for a model whose programs are not shared, or for a solve that must resume exactly in another process.

    A call that was made in NumPy is made there again, so that it gives the same answer.
    """
    fingerprint = plan.model.functions.fingerprint
    if fingerprint is None or plan.resumable:
        return None
    leaves, structure = jax.tree.flatten((plan.algorithm, plan.model))
    form = f"{structure} {[np.shape(leaf) for leaf in leaves]}"
    with _LOCK:
        past = _pasts[form] = _pasts.pop(form, _Past())
        if len(_pasts) > _MOST_FORMS:
            del _pasts[next(iter(_pasts))]
    digest = _digest([*leaves, plan.keys, plan.x0, plan.budget, plan.target])
    was_long = past.steps[:1] >= [tuning.LONG_SOLVE] or sum(past.steps) >= tuning.STEPS_WORTH_COMPILING
    has_time = plan.deadline - time.perf_counter() > SECONDS_TO_COMPILE
    return Repeat(past, digest, digest not in past.calls and (past.is_compiled or (was_long and has_time)))


def _digest(parts: list[Any]) -> bytes:
    digest = hashlib.blake2b(digest_size=16)
    for part in parts:
        digest.update(np.asarray(jax.random.key_data(part) if is_key(part) else part).tobytes())
    return digest.digest()
