import numpy as np
import pytest

from tests.recordings.array_writers import draw
from torchchan.recordings import read

h5py = pytest.importorskip("h5py")

H, PILOTS = draw(20, 8), draw(20, 8, seed=1)


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a/pilots"], file["run/received"] = PILOTS, H
        yield file


def closed(file, **options):
    path = file.filename
    file.close()
    return read(path, **options)


@pytest.mark.parametrize("target", [None, "/a/pilots", "../a/pilots", "beside/pilots"])
def test_pilots_behind_a_link_are_followed(file, target):
    file["run/beside"], file["run/loop"], file["latest"] = file["a"], file["/"], file["run"]
    file["run/known"] = h5py.SoftLink(target) if target else file["a/pilots"]
    if target == "../a/pilots":  # HDF5 has no name for a group's parent.
        with pytest.raises(ValueError, match="leads nowhere"):
            closed(file)
    else:
        assert np.array_equal(closed(file).known, PILOTS)


def test_two_names_of_one_array_are_one_candidate(file):
    del file["run"]
    file["alias"] = h5py.SoftLink("/a/pilots")
    assert np.array_equal(closed(file).received, PILOTS)


@pytest.mark.parametrize(
    ("link", "cause"),
    [
        (h5py.ExternalLink("other.h5", "/x"), "another file"),
        (h5py.SoftLink("/outside/x"), "another file"),
        (h5py.SoftLink("/run/known"), "leads nowhere"),
    ],
)
def test_pilots_that_cannot_be_reached_are_not_passed_over(file, tmp_path, link, cause):
    with h5py.File(tmp_path / "other.h5", "w") as other:
        other["x"] = PILOTS
    file["outside"], file["run/known"] = h5py.ExternalLink("other.h5", "/"), link
    with pytest.raises(ValueError, match=f"'run.known' cannot be read: .*{cause}"):
        closed(file)


def test_links_that_multiply_are_refused(file, monkeypatch):
    monkeypatch.setattr("torchchan.recordings.arrays.hdf5.REPEAT_LIMIT", 100)
    groups = [file.create_group(f"g{level}") for level in range(30)]
    for level in range(29):
        groups[level]["x"] = groups[level]["y"] = groups[level + 1]
    with pytest.raises(ValueError, match="too many entries or links"):
        closed(file)


def test_a_filter_that_is_not_installed_is_named(file):
    if h5py.h5z.filter_avail(32015):
        pytest.skip("the filter is installed")
    options = {"chunks": H.shape, "compression": 32015, "allow_unknown_filter": True}
    file.create_dataset("h", H.shape, H.dtype, **options).id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(ValueError, match=r"filter 32015 \('Zstd'\).*hdf5plugin"):
        closed(file, variable="h")
