import gc
import os
import subprocess
import sys
from pathlib import Path

import hypothesis
import jax
import pytest

import jaxeda
from jaxeda.core import programs
from jaxeda.core.arrays import on_host
from jaxeda.core.scopes import float64
from jaxeda.methods.mip.presolved import PresolvedModel
from jaxeda.model.problem import flat_of
from jaxeda.run import host_model

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
hypothesis.settings.load_profile("seeded")
ROOT = Path(__file__).parents[1]

# Most of the suite's time goes into tracing and compiling. These shorten it, and change no result.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)
if jax.__version__.startswith("0.10.") and "XLA_FLAGS" not in os.environ:
    # XLA's older emitters, for a test's own jit. It reads its flags once, so child processes keep the default ones.
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    jax.jit(lambda: 0).lower().compile()
    del os.environ["XLA_FLAGS"]


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Not the user's. Each process has one, since some tests count compilations."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("home")))
        yield


@pytest.fixture
def unoptimised(monkeypatch):
    """For a test that compiles the hybrid for a tiny model, and then runs it only briefly."""
    monkeypatch.setitem(programs._FOR_QUICK_COMPILATION, "xla_backend_optimization_level", 0)


@pytest.fixture
def hasty_jit():
    """Compiling is nearly all of these tests' time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def x64():
    with float64():
        yield


@pytest.fixture
def presolved():
    """A function from a problem to its presolved model."""

    def presolve(problem):
        with float64():
            model = flat_of(problem).model()
            lifted, original = host_model.read(model).lifted(model, float("inf")), host_model.of(model, None)
        with on_host():
            return PresolvedModel(lifted, original)

    return presolve


@pytest.fixture(scope="session")
def shared():
    """Reference data that is not part of the project."""
    if not (ROOT.parent / "shared" / "data").is_dir():
        pytest.skip("the reference data is absent")
    return ROOT.parent / "shared"


@pytest.fixture(scope="session")
def samples():
    return ROOT / "tests" / "samples"


@pytest.fixture(scope="session")
def environment(tmp_path_factory, own_cache):
    """For child processes: this Python's scripts on PATH, and a compilation cache of their own."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path, "XDG_CACHE_HOME": str(tmp_path_factory.mktemp("cache"))}


@pytest.fixture
def command(environment, tmp_path):
    def run(*words, **more):
        words = [sys.executable, "-m", "jaxeda", *map(str, words)]
        return subprocess.run(words, env=environment | more, cwd=tmp_path, capture_output=True, text=True, timeout=600)

    return run


@pytest.fixture(scope="session")
def _compilations():
    seen = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: event.endswith("backend_compile_duration") and seen.append(event)
    )
    return seen


@pytest.fixture
def compilations(_compilations):
    """A list that gains an entry whenever XLA compiles."""
    _compilations.clear()
    return _compilations


@pytest.fixture(scope="session")
def bowl():
    """With data (a, b): the optimum is n = round(b) and x = min(a, 2), by inspection."""
    return jaxeda.Problem(
        {"x": jaxeda.Real(-3, 3), "n": jaxeda.Integer(-5, 5)},
        lambda v, data: (v["x"] - data[0]) ** 2 + (v["n"] - data[1]) ** 2,
        lambda v, data: {"cap": v["x"] - 2},
    )
