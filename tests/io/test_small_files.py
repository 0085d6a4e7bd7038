import pytest

from streamflow import InputError
from streamflow.io.small_files import read_small_file

MIB = 1 << 20


def test_a_file_is_read_whole_up_to_the_limit_and_refused_one_byte_past_it(tmp_path):
    path = tmp_path / "target.txt"
    path.write_bytes(b"1" * MIB)
    assert read_small_file(path, MIB, "a curve") == b"1" * MIB
    path.write_bytes(b"1" * (MIB + 1))
    with pytest.raises(InputError, match=r"target\.txt is too large for a curve: the limit is 1 MiB"):
        read_small_file(path, MIB, "a curve")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*absent\.txt: No such file"):
        read_small_file(tmp_path / "absent.txt", MIB, "a curve")
