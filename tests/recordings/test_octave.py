import numpy as np
import pytest

from torchchan.recordings import read

# As Octave 7.3 saves these variables, but for some blank lines.
SAVED = """# Created by Octave 7.3.0
# name: title
# type: string
# elements: 1
# length: 19
walk
# name: x
für

# name: nothing
# type: sq_string
# elements: 0

# name: r
# type: double_range
# base, limit, increment
1 5 1

# name: f
# type: function handle
@<anonymous>
@(x) a * x
# length: 1
# name: a
# type: complex matrix
# rows: 1
# columns: 2
 (1,1) (2,2)

# name: known
# type: bool matrix
# ndims: 2
 2 3
 1
 0
 1
 1
 0
 1

# name: received
# type: global float complex matrix
# rows: 2
# columns: 3
 (1,25.125) (21,-2.5e-01) (NA,0)
 (2,25.25) (22,27.75) (42,30.25)
"""
EXPECTED = np.array([[1 + 25.125j, 21 - 0.25j, np.nan], [2 + 25.25j, 22 + 27.75j, 42 + 30.25j]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("newline", "mark"), [("\n", "#"), ("\r\n", "%")])
def test_a_workspace_is_read_among_its_strings_and_functions(tmp_path, encoding, newline, mark):
    (tmp_path / "a.mat").write_text(SAVED.replace("#", mark), encoding, newline=newline)
    recording = read(tmp_path / "a.mat")
    np.testing.assert_array_equal(recording.received, EXPECTED.astype(np.complex64), strict=True)
    assert recording.known.real.tolist() == [[1, 1, 0], [0, 1, 1]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("30.25)\n", "30.2", "line 46: 'received' has a value that is cut"),
        ("# rows: 2", "# rows: 999999999999", "promises shape 999999999999 × 3, but 6 values"),
        ("# rows: 2", "# rows: -2", "'-2' is not a size"),
        ("# name: known\n", "", "lacks its name"),
        ("bool matrix", "sparse bool matrix", r"'known' cannot be read.*full\(\)"),
    ],
)
def test_a_fault_is_named(tmp_path, old, new, cause):
    (tmp_path / "a.mat").write_text(SAVED.replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / "a.mat")


def test_a_table_with_a_name_in_its_comments_stays_a_table(tmp_path):
    (tmp_path / "a.txt").write_text(
        "# name: walk\n# type: csi\n1+2i 3+4i\n5+6i 7+8i\n", encoding="utf-8"
    )
    assert read(tmp_path / "a.txt").format == "a text table"
