import os
import stat

import pytest

import jaxcausal as jc
from jaxcausal.files.writing import replace_file


@pytest.mark.skipif(os.name != "posix", reason="permissions are compared as POSIX has them")
def test_a_draft_is_not_made_in_a_private_folder(tmp_path):
    modes = []

    def write(draft):
        modes.append(stat.S_IMODE(draft.parent.stat().st_mode))
        draft.write_text("new")

    before = os.umask(0o022)
    try:
        replace_file(tmp_path / "out" / "a.txt", write)
    finally:
        os.umask(before)
    assert modes[0] & 0o777 == 0o755
    assert os.listdir(tmp_path / "out") == ["a.txt"]


def test_a_failure_names_the_file_and_keeps_the_earlier_one(tmp_path):
    def write(draft):
        draft.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(jc.DataError, match=r"a\.txt failed: No space"):
        replace_file(tmp_path / "a.txt", write)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"a.txt": "old"}
