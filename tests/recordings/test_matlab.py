import struct
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.recordings.array_writers import draw
from torchchan.recordings import read
from torchchan.recordings.arrays import matlab

H = draw(20, 8)


def test_v4_of_a_big_endian_machine(tmp_path):
    header = struct.pack(">5i", 1010, 20, 8, 1, 2) + b"h\0"
    (tmp_path / "a.mat").write_bytes(header + np.array([H.real.T, H.imag.T], ">f4").tobytes())
    assert np.array_equal(read(tmp_path / "a.mat").received, H.astype(np.complex64))


def test_sparse_pilots_are_read(tmp_path):
    known = np.eye(20, 8)
    scipy.io.savemat(tmp_path / "a.mat", {"received": H, "known": scipy.sparse.csc_array(known)})
    assert np.array_equal(read(tmp_path / "a.mat").known, known)


@pytest.mark.parametrize(("variables", "flags", "rows"), [(1, 6, 9), (1, 0x806, 5), (3, 6, 3)])
def test_doubles_stored_as_bytes_count_at_their_size_in_memory(
    tmp_path, monkeypatch, variables, flags, rows
):
    monkeypatch.setattr(matlab, "SIZE_LIMIT", 2**20)
    monkeypatch.setattr(scipy.io, "loadmat", lambda _: pytest.fail("it was loaded"))
    body = struct.pack("<8I", 6, 8, flags, 0, 5, 8, rows, 2**14) + b"\1\0\1\0h\0\0\0"
    body += (struct.pack("<2I", 2, rows * 2**14) + bytes(rows * 2**14)) * (1 + (flags > 6))
    packed = zlib.compress(struct.pack("<2I", 14, len(body)) + body)
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    (tmp_path / "a.mat").write_bytes(
        header + variables * (struct.pack("<2I", 15, len(packed)) + packed)
    )
    with pytest.raises(ValueError, match="arrays would take more than the size limit"):
        read(tmp_path / "a.mat")
