import pytest

from analysis.atomic import write_atomically


@pytest.mark.parametrize("scratch", [None, "scratch"])
def test_a_reader_keeps_the_old_file_and_a_failure_leaves_nothing_behind(scratch, tmp_path):
    path, scratch = tmp_path / "new" / "file", scratch and tmp_path / scratch
    write_atomically(path, b"old", scratch)
    with path.open("rb") as reader:
        write_atomically(path, b"new", scratch)
        assert (reader.read(), path.read_bytes()) == (b"old", b"new")
    with pytest.raises(IsADirectoryError):
        write_atomically(path.parent, b"", scratch)
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == [path]
