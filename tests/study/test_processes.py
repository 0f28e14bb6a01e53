"""Studies that lose a process part-way give the results of an undisturbed one."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dask import distributed

import jaxeda
import problems_jax

STUDY = [
    "-m",
    "jaxeda",
    "replicate",
    "--problems",
    "F3,F7",
    "--algorithms",
    "edaiimv",
    "--runs",
    "64",
    "--batch-size",
    "2",
]
PIECES = 8


def wait_until(condition):
    deadline = time.perf_counter() + 300
    while not condition():
        assert time.perf_counter() < deadline
        time.sleep(0.01)


def stored(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("pieces/*.npz")}


@pytest.fixture
def start(environment):
    with contextlib.ExitStack() as stack:

        def started(*words):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, *map(str, words)], env=environment, stdout=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        yield started


@pytest.fixture(scope="module")
def undisturbed(environment, tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    subprocess.run([sys.executable, *STUDY, "--out", out], env=environment, check=True, capture_output=True)
    return (out / "runs.csv").read_text()


def test_a_killed_study_resumes_on_a_local_cluster(undisturbed, start, tmp_path):
    study = start(*STUDY, "--out", tmp_path)
    wait_until(lambda: len(stored(tmp_path)) >= 2)
    study.kill()
    assert study.wait() == -signal.SIGKILL
    kept = stored(tmp_path)
    assert len(kept) < PIECES
    assert start(*STUDY, "--out", tmp_path, "--workers", 2).wait(300) == 0
    assert kept.items() <= stored(tmp_path).items()
    assert (tmp_path / "runs.csv").read_text() == undisturbed


@pytest.fixture
def two_workers(start, tmp_path):
    """A client of theirs."""
    file = tmp_path / "scheduler.json"
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    start("-m", "dask", "scheduler", "--port", 0, *loopback)
    for _ in range(2):
        start("-m", "dask", "worker", "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path, *loopback)
    with distributed.Client(scheduler_file=str(file), timeout=120, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        yield client


def test_a_study_outlives_one_of_two_dask_workers(undisturbed, two_workers, start, tmp_path):
    (victim, pid), out = two_workers.run(os.getpid).popitem(), tmp_path / "out"
    study = start(*STUDY, "--out", out, "--scheduler", two_workers.scheduler.address)
    wait_until(lambda: stored(out) and two_workers.processing()[victim])
    os.kill(pid, signal.SIGKILL)
    assert len(stored(out)) < PIECES
    assert study.wait(300) == 0
    assert (out / "runs.csv").read_text() == undisturbed


def test_a_batch_outlives_one_of_two_dask_workers(bowl, two_workers):
    data = np.random.default_rng(0).uniform([-3, -5], [3, 5], (2000, 2))
    victim, pid = two_workers.run(os.getpid).popitem()
    with ThreadPoolExecutor(1) as pool:
        batch = pool.submit(jaxeda.solve_batch, bowl, data, scheduler=two_workers.scheduler.address)

        def finished_parts():
            return two_workers.run_on_scheduler(
                lambda dask_scheduler: getattr(dask_scheduler.task_prefixes.get("part"), "state_counts", {}).get(
                    "memory", 0
                )
            )

        wait_until(lambda: finished_parts() and two_workers.processing()[victim])
        os.kill(pid, signal.SIGKILL)
        assert not batch.done()
        np.testing.assert_equal(batch.result(300).to_dict(), jaxeda.solve_batch(bowl, data).to_dict())


def test_a_worker_keeps_a_models_constants_in_float64(command, tmp_path):
    model = "import jaxeda, jax.numpy as jnp\nc = jnp.array([1234.5678])\n"
    (tmp_path / "m.py").write_text(
        model + 'problem = jaxeda.Problem({"n": jaxeda.Integer(10, 11)}, lambda v: (c * v["n"])[0])'
    )
    command(
        "replicate",
        "--problems",
        "m.py",
        "--algorithms",
        "edaiimv",
        "--runs",
        1,
        "--evaluations",
        "1e3",
        "--workers",
        1,
        "--out",
        "out",
    )
    assert float((tmp_path / "out" / "runs.csv").read_text().splitlines()[1].split(",")[3]) == 1234.5678 * 10


def test_a_script_with_no_main_guard_is_told_of_it(environment, tmp_path):
    (tmp_path / "s.py").write_text(
        "import jaxeda, problems_jax\njaxeda.run_study([problems_jax.get('F1')], ['car'], workers=1)"
    )
    done = subprocess.run(
        [sys.executable, "s.py"], env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert "InputError" in done.stderr.splitlines()[-1] and "__main__" in done.stderr.splitlines()[-1]


def test_workers_without_dask_are_refused_before_the_folder_is_made(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "dask", None)
    with pytest.raises(jaxeda.InputError, match="need Dask"):
        jaxeda.run_study([problems_jax.get("F1")], ["car"], workers=1, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
