"""Settings for the whole process, which a command may make and a library may not."""

import contextlib
import gc
import os
import sys
import warnings
from pathlib import Path

from jaxeda.errors import InputError
from jaxeda.storage import require_writable


def configure(devices: bool) -> None:
    """Call this before jax does anything. Whatever the user's environment sets is kept.

    It turns on the compilation cache and, with `devices`, makes each core a device so that runs spread over them.
    """
    # Through the environment, so that the workers of a local cluster share the cache.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(InputError, RuntimeError):  # With no home to write to, go without.
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxeda"
            require_writable(cache)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin, and our matrices are small.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # Lowering is quicker without them.
    gc.set_threshold(100_000)  # Importing and tracing make millions of objects, and almost no cycles.
    sys.setswitchinterval(2e-4)  # Or the thread that launches runs waits 5 ms at every turn for one that traces.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")  # It compiles instead.

    import jax

    jax.config.update("jax_enable_x64", True)  # So that a model file's own jnp arrays are float64.
    if devices:
        use_all_cores()


def use_all_cores() -> None:
    import jax

    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        jax.config.update("jax_num_cpu_devices", cores)
