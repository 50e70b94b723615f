import numpy as np
import pytest

from tests.recordings.array_writers import draw
from torchchan.recordings import read

H = (20 * draw(20, 8)).round()


@pytest.mark.parametrize(
    ("datatype", "part", "zero"), [("cf32_le", "<f4", 0), ("ci16_be", ">i2", 0), ("cu8", "u1", 128)]
)
def test_a_file_sink_is_read_given_its_type_and_width(tmp_path, datatype, part, zero):
    (H.view(float) + zero).astype(part).tofile(tmp_path / "taps")
    assert np.array_equal(read(tmp_path / "taps", datatype=datatype, width=8).received, H)
    with pytest.warns(UserWarning, match="no whole symbol.*width="):
        read(tmp_path / "taps", datatype=datatype, width=7)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("taps", {}, "not recognised.*datatype=cf32_le width=64"),
        ("taps.sc16", {}, "datatype=ci16_le width=64"),
        ("taps", {"width": 8}, "datatype=cf32_le width=64"),
        ("taps", {"datatype": "cf64_le"}, "datatype=cf64_le width=64"),
        ("taps", {"datatype": "cf32_le", "width": 999}, "shorter than one symbol"),
        ("taps", {"datatype": "cf32_le", "width": 0}, "whole number from 1"),
        ("taps.npy", {"datatype": "cf32_le", "width": 8}, "it is NumPy"),
    ],
)
def test_the_message_says_how(tmp_path, name, options, cause):
    with (tmp_path / name).open("wb") as file:
        np.save(file, H) if name.endswith("npy") else H.astype(np.complex64).tofile(file)
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / name, **options)
