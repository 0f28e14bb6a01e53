import pytest

from jaxeda import InputError
from jaxeda.core.storage import require_writable_file, write_atomically


def test_saving_keeps_a_link_and_a_mode(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    write_atomically(link, "new")
    assert link.is_symlink() and (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("save", [require_writable_file, lambda path: write_atomically(path, "new")])
@pytest.mark.parametrize("below", ["run.npz", "folder/run.npz"])
def test_a_path_under_a_file_gets_a_clear_error(save, below, tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="cannot write .*(it is a file|Not a directory)"):
        save(tmp_path / "file" / below)
    assert (tmp_path / "file").read_text() == "mine"
