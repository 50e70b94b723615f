import io
import pickle
import struct
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
import torch

from torchchan.recordings import read
from torchchan.recordings.arrays import matlab

h5py = pytest.importorskip("h5py")


def draw(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0]


H = draw(20, 8)


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **options)


def write_v73(path, arrays):
    """As MATLAB does: a text block first, axes reversed, parts as fields, a group for a struct."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            records = np.rec.fromarrays([values.real.T, values.imag.T], names="real,imag")
            file[name] = records
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def through_file(save):
    def write(path):
        with path.open("wb") as file:
            save(file)

    return write


WRITERS = {
    "npy": through_file(lambda file: np.save(file, H)),
    "fortran": through_file(lambda file: np.save(file, np.asfortranarray(H))),
    "big-endian": through_file(lambda file: np.save(file, H.astype(">c16"))),
    "npz": through_file(lambda file: np.savez(file, h=H, time=np.arange(20.0), rate=5)),
    "npz parts": through_file(lambda file: np.savez_compressed(file, h_re=H.real, h_im=H.imag)),
    "mat": lambda path: scipy.io.savemat(path, {"h": H, "title": "walk", "fs": 1.0}),
    "mat struct": lambda path: scipy.io.savemat(
        path, {"run": {"inner": {"h": H}, "notes": np.array(["a", 1], object)}}, do_compression=True
    ),
    "mat v4": lambda path: scipy.io.savemat(path, {"title": "walk", "h": H}, format="4"),
    "v7.3": lambda path: write_v73(path, {"run/h": H}),
    "hdf5": lambda path: write_hdf5(path, {"a/b/h": H}, compression="gzip", chunks=(7, 3)),
    "hdf5 parts": lambda path: write_hdf5(path, {"h/real": H.real, "h/imag": H.imag}),
    "pt": lambda path: torch.save(torch.tensor(H.conj(), requires_grad=True).conj(), path),
    "pt dict": lambda path: torch.save({"runs": [{"h": torch.tensor(H)}], "snr": 3}, path),
    "pt legacy": lambda path: torch.save(
        torch.tensor(H), path, _use_new_zipfile_serialization=False
    ),
}


@pytest.fixture
def npz(tmp_path):
    def save(**arrays):
        np.savez(tmp_path / "data.npz", **arrays)
        return tmp_path / "data.npz"

    return save


@pytest.mark.parametrize("name", WRITERS)
def test_every_container_gives_the_same_array_whatever_its_suffix(tmp_path, name):
    WRITERS[name](tmp_path / "data.bin")
    recording = read(tmp_path / "data.bin")
    assert np.array_equal(recording.received.numpy(), H)
    assert (recording.known == 1).all()


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_container_is_refused_by_name(tmp_path, name):
    path = tmp_path / "data.bin"
    WRITERS[name](path)
    whole = path.read_bytes()
    for size in (0, 3, 100, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"data\.bin: "):
            read(path)


@pytest.mark.parametrize("name", ["npy", "npz", "mat", "mat struct"])
def test_damage_gives_a_value_error_or_an_array_and_never_a_crash(tmp_path, name):
    path = tmp_path / "data.bin"
    WRITERS[name](path)
    whole, random, refused = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(1), 0
    for _ in range(200):
        damaged = whole.copy()
        damaged[random.integers(0, 260, 2)] = random.integers(0, 256, 2)
        path.write_bytes(damaged.tobytes())
        try:
            assert read(path).received.ndim >= 2
        except ValueError:
            refused += 1
    assert refused > 20


@pytest.mark.parametrize(
    ("name", "sound", "damaged"),
    [
        ("v7.3", b"\x34\xff\x03\0\0imag", b"\x34\xff\x00\0\0imag"),
        ("mat", struct.pack("2i", 9, 1280), struct.pack("2i", 99, 1280)),
        ("pt dict", H[3].tobytes(), H[4].tobytes()),
    ],
    ids=["parts overlap", "unknown type", "checksum"],
)
def test_damage_that_a_library_would_miss_or_crash_on_is_refused(tmp_path, name, sound, damaged):
    WRITERS[name](path := tmp_path / "data.bin")
    path.write_bytes(path.read_bytes().replace(sound, damaged))
    with pytest.raises(ValueError, match=r"data\.bin: damaged"):
        read(path)


def test_several_candidates_are_listed_and_variable_picks_one(tmp_path):
    scipy.io.savemat(tmp_path / "data.mat", {"a": {"h": H}, "b": {"h": 2 * H, "g": 3 * H}})
    with pytest.raises(ValueError, match=r"'a.h' \(20 × 8\).*'b.g'.*variable="):
        read(tmp_path / "data.mat")
    for variable, scale in (("a", 1), ("b/h", 2), ("b.h", 2), ("g", 3)):
        assert np.array_equal(read(tmp_path / "data.mat", variable=variable).received, scale * H)
    for variable, cause in (("h", "fits several"), ("x", "is not in the file")):
        with pytest.raises(ValueError, match=cause):
            read(tmp_path / "data.mat", variable=variable)


def test_a_grid_keeps_its_four_arrays_apart_in_the_trackers_order(npz):
    received, sent, channel = (draw(20, 8, 3, seed=seed) for seed in range(3))
    known = np.tile([1.0, 0], (20, 4))
    path = npz(received=received, known=known, sent=sent, channel=channel)
    recording = read(path, axes=["time", "subcarrier", "antenna"])
    assert recording.antenna_axes == 1
    for grid, array in ((recording.received, received), (recording.sent, sent)):
        assert np.array_equal(grid, array.transpose(2, 0, 1))
    assert np.array_equal(recording.known[2], known)
    assert np.array_equal(recording.restore(recording.channel), channel)


def test_any_order_of_axes_and_tones_is_undone(npz):
    random = np.random.default_rng(0)
    names, values = np.array(["batch", "antenna", "time", "subcarrier"]), draw(2, 3, 7, 5)
    tones = np.array([-4, -1, 1, 2, 9])
    for _ in range(12):
        order, columns = random.permutation(4), random.permutation(5)
        stored = values[..., columns].transpose(order)
        recording = read(npz(h=stored), axes=list(names[order]), tones=list(tones[columns]))
        assert np.array_equal(recording.received, values)
        assert recording.tones == tuple(tones)
        assert np.array_equal(recording.restore(recording.received), stored)


def test_fft_order_is_put_in_rising_order(npz):
    recording = read(npz(h=np.fft.ifftshift(H, -1)), tones="fft")
    assert np.array_equal(recording.received, H)
    assert recording.tones is None


def test_a_tap_is_a_path_at_that_delay_and_comes_back_as_a_tap(npz):
    taps = np.zeros((8, 20), complex)
    taps[3] = 1
    recording = read(npz(h=taps), axes=["tap", "time"])
    expected = np.exp(-2j * np.pi * 3 * np.arange(-4, 4) / 8) / np.sqrt(8)
    assert np.allclose(recording.received[5], expected)
    assert np.allclose(recording.restore(recording.received), taps)


def test_a_vector_is_one_subcarrier_over_time(npz):
    with pytest.warns(UserWarning, match=r"may be one symbol of 20 .* axes=\[subcarrier\]"):
        recording = read(npz(h=H[:, 0]))
    assert recording.received.shape == (20, 1)
    assert recording.restore(recording.received).shape == (20,)


def test_rows_and_columns_of_zeros_are_missing(npz):
    values = H.copy()
    values[4], values[:, 2], values[7, 7] = 0, 0, 0
    missing = read(npz(h=values)).received.isnan()
    assert missing[4].all() and missing[:, 2].all() and missing.sum() == 27


def test_parts_settles_a_real_array(npz):
    for parts, values in (
        ("pairs", H.view(float)),
        ("pairs", np.stack([H.real, H.imag], -1)),
        ("imag_first", np.stack([H.imag, H.real], -1).reshape(20, 16)),
        ("halves", np.hstack([H.real, H.imag])),
    ):
        with pytest.raises(ValueError, match=r"real numbers only.*parts="):
            read(npz(h=values))
        assert np.array_equal(read(npz(h=values), parts=parts).received, H)


@pytest.mark.parametrize("jumps", [False, True])
def test_antennas_share_offsets_unless_they_jump_apart(npz, jumps):
    random = np.random.default_rng(2)
    values = draw(3, 1, 30) + 0.3 * draw(3, 400, 30, seed=1)
    values *= np.exp(
        1j * (random.uniform(0, 7, (400, 1)) + random.normal(size=(400, 1)) * np.arange(30))
    )
    if jumps:
        values *= 1j ** random.integers(4, size=(3, 400, 1))
    recording = read(npz(h=values), axes=["antenna", "time", "subcarrier"], align=True)
    assert recording.antenna_axes == (0 if jumps else 1)
    assert np.array_equal(recording.restore(recording.received), values)


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        ({"received": H, "known": 0 * H}, {}, "no pilots"),
        ({"received": H, "known": H[:, :5]}, {}, "'known' has shape 20 × 5"),
        ({"received": H, "known": H, "channel": H.T}, {}, "'channel' has shape 8 × 20"),
        ({"received": H}, {}, "no 'known'"),
        ({"y": H, "known": H}, {}, "no 'received'"),
        ({"h": H * np.nan}, {}, "nothing to track"),
        ({"h": H * 0}, {}, "nothing to track"),
        ({"h": H[:0]}, {}, "empty"),
        ({"h": np.array([{"a": 1}, 2])}, {}, "pickled objects"),
        ({"h": np.array(["a", "b"])}, {}, "not numbers"),
        ({"h": H[:1]}, {}, r"axes=\[subcarrier,time\]"),
        ({"h": draw(50, 30, 3)}, {}, r"axes=\[time,subcarrier,antenna\]"),
        ({"h": np.ones((2, 40000), np.complex64)}, {}, "past the limit"),
        ({"h": H[:, 0]}, {"align": True}, "3 subcarriers"),
        ({"h": H}, {"axes": ["time"]}, "names 1 axes"),
        ({"h": H}, {"axes": ["time", "time"]}, "time once"),
        ({"h": H}, {"axes": ["time", "tone"]}, "'tone'"),
        ({"h": H}, {"tones": [1, 2]}, "2 indices for 8"),
        ({"h": H}, {"tones": [1] * 8}, "twice"),
        ({"h": H}, {"tones": np.arange(8) / 2}, "whole numbers"),
        ({"h": H}, {"tones": np.arange(8) * 10**9}, "within"),
        ({"h": H}, {"tones": range(8), "axes": ["time", "tap"]}, "taps"),
    ],
)
def test_a_fault_is_named_with_its_file(npz, arrays, options, cause):
    with pytest.raises(ValueError, match=rf"data\.npz: .*{cause}"):
        read(npz(**arrays), **options)


def test_an_absent_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(ValueError, match=r"nothing\.npy: no such file"):
        read(tmp_path / "nothing.npy")
    with pytest.raises(ValueError, match="folder"):
        read(tmp_path)


def test_headers_that_promise_too_much_are_refused(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<c8", "fortran_order": False, "shape": (10**7, 64)}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "a.npy").write_bytes(header.getvalue() + bytes(64))
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "h.npy")
    for name, chunks in (("a.h5", None), ("b.h5", (10, 64))):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("h", (10**7, 64), np.complex64, chunks=chunks)
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"h": H}})
    honest = (tmp_path / "a.mat").read_bytes()
    for name, shape in (("a.mat", (20, 8)), ("b.mat", (1, 1))):
        lie = honest.replace(struct.pack("4i", 5, 8, *shape), struct.pack("4i", 5, 8, 10**7, 64))
        (tmp_path / name).write_bytes(lie)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="promises"):
            read(path)


def test_arrays_and_files_past_the_size_limit_are_refused(tmp_path):
    torch.save(torch.ones(1, dtype=torch.cfloat).expand(10**6, 10**4), tmp_path / "wide.pt")
    with (tmp_path / "sparse.npy").open("wb") as file:
        file.truncate(9 * 2**30)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="size limit of 8 GiB"):
            read(path)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_pickled_code_is_not_run(tmp_path):
    trap = Touch(tmp_path / "ran")
    torch.save({"h": trap}, tmp_path / "a.pt")
    np.save(tmp_path / "a.npy", np.array([trap]))
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(trap))
    for name in ("a.pt", "a.npy", "a.pkl"):
        with pytest.raises(ValueError, match="pickled objects"):
            read(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    WRITERS["hdf5"](tmp_path / "a.h5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ModuleNotFoundError, match=r"a\.h5.*pip install h5py"):
        read(tmp_path / "a.h5")


def test_an_estimate_too_large_for_v5_is_written_as_v73(tmp_path, monkeypatch):
    monkeypatch.setattr(matlab, "VARIABLE_LIMIT_V5", 100)
    matlab.write_mat(tmp_path / "a.mat", "estimate", H)
    assert scipy.io.matlab.matfile_version(tmp_path / "a.mat") == (2, 0)
    assert np.array_equal(read(tmp_path / "a.mat").received, H)
