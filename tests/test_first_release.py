import shutil
import subprocess
import sys


def test_a_program_for_the_first_release_still_works_and_opens_what_that_stored(samples, environment, tmp_path):
    folder = shutil.copytree(samples, tmp_path / "samples")
    words = [sys.executable, "first_release.py"]
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)
    assert done.stdout == "All as it was.\n", done.stderr
