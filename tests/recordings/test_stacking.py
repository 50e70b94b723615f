import numpy as np
import pytest
import torch

from tests.recordings import array_writers
from tests.recordings.array_writers import Structs, draw
from tests.recordings.log_writers import channel
from torchchan.recordings import read

pytest.importorskip("h5py")

H = draw(12, 8)
EMPTY = np.zeros((0, 0))


@pytest.fixture(params=["matlab_v5", "matlab_v73", "octave_text", "octave_hdf5"])
def load(request, tmp_path):
    def load(variables, **options):
        getattr(array_writers, request.param)(tmp_path / "data.mat", variables)
        return read(tmp_path / "data.mat", **options)

    return load


def values(recording):
    return recording.restore(recording.received)


def test_arrays_keep_their_shape_at_any_depth(load):
    cube = draw(9, 7, 6)
    assert np.array_equal(load({"h": H, "rate": 5.0}).received, H)
    assert np.array_equal(load({"run": {"cells": [3.0, {"h": cube}]}}).received, cube)


def test_a_cell_or_a_struct_for_each_packet_is_stacked_along_time(load):
    rows = [row[None] for row in H]
    structs = [{"h": row.T, "rssi": 3.0} for row in rows]
    for trace in (rows, [*structs, EMPTY], Structs(h=rows, rssi=[3.0] * 12)):
        assert np.array_equal(load({"trace": trace}).received, H)
    rows[4] = EMPTY
    assert load({"trace": rows}).received.isnan().all(-1).nonzero().tolist() == [[4]]


def test_a_struct_for_each_run_is_not_stacked(load):
    runs = Structs(h=[k * H for k in range(1, 7)], profile=[np.ones((1, 8))] * 6)
    with pytest.raises(ValueError, match=r"several arrays.*'runs.1.h'"):
        load({"runs": runs})
    assert np.array_equal(load({"runs": runs}, variable="runs.2").received, 2 * H)


def test_the_intel_tools_cells_are_read_as_its_log(load):
    csi = channel(9, range(-58, 59, 4), 3, 2).transpose(0, 3, 2, 1)
    clock = 1000.0 * np.r_[0:4, 6:11]
    trace = [
        {"timestamp_low": t, "Nrx": 3.0, "Ntx": 2.0, "rate": 2304.0, "csi": c}
        for t, c in zip(clock, csi, strict=True)
    ]
    trace[7]["csi"] = csi[7, :1]
    variables = {"trace": [*trace, EMPTY], "scaled": [2 * c for c in csi]}
    recording = load(variables)
    assert np.array_equal(np.delete(values(recording), 7, 0), np.delete(csi, 7, 0))
    assert recording.received.shape == (2, 3, 11, 30)
    assert (recording.tones, recording.align) == (tuple(range(-58, 59, 4)), True)
    assert np.array_equal(values(load(variables, variable="2"))[7], csi[7, 0])
    assert np.array_equal(values(load(variables, variable="scaled")), 2 * csi)


def test_the_atheros_tools_cells_are_read_as_its_log(load):
    csi = channel(4, range(56), 3, 2).transpose(0, 2, 3, 1)
    fields = {"channel": 2437.0, "nr": 3.0, "nc": 2.0}
    trace = [{"timestamp": 500.0 * t, **fields, "csi": c} for t, c in enumerate([0.0, *csi])]
    recording = load({"trace": trace})
    assert np.array_equal(values(recording), csi)
    assert recording.symbol_period == pytest.approx(500e-6)


def test_a_list_of_tensors_is_stacked(tmp_path):
    torch.save([{"y": torch.tensor(row), "x": torch.ones(8)} for row in H], tmp_path / "a.pt")
    assert np.array_equal(read(tmp_path / "a.pt", variable="y", known="x").received, H)
