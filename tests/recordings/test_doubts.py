import numpy as np
import pytest

from tests.recordings.array_writers import draw
from torchchan.recordings import read

pytestmark = pytest.mark.filterwarnings("error")


def grid(seed, guards, pilots):
    """A rising grid with random delays, width and SNR, and noise in its guards."""
    random = np.random.default_rng(seed)
    count = random.choice([64, 72, 128, 256])
    tones = np.arange(count) - count // 2
    delays = random.uniform(0, count / 16, 5)
    fading = draw(1, 5, seed=seed) + 0.1 * draw(60, 5, seed=seed + 1).cumsum(0)
    live = (np.abs(tones) <= 0.41 * count) & (tones != 0) if guards else np.ones(count, bool)
    channel = fading @ np.exp(-2j * np.pi * np.outer(delays, tones) / count) * live
    noise = 10 ** (-random.uniform(15, 35) / 20) * channel.std() * draw(60, count, seed=seed + 2)
    if pilots is None:
        return {"h": channel + noise / 2**0.5}
    known = live * ((tones + (pilots == "scattered") * 2 * np.arange(60)[:, None]) % 4 == 1)
    return {"received": channel + noise / 2**0.5, "known": known}


@pytest.mark.parametrize("pilots", [None, "comb", "scattered"])
@pytest.mark.parametrize("guards", [True, False])
def test_fft_order_is_doubted_and_rising_order_is_not(tmp_path, recwarn, guards, pilots):
    found = 0
    for seed in range(10):
        arrays = grid(seed, guards, pilots)
        np.savez(tmp_path / "a.npz", **arrays)
        assert read(tmp_path / "a.npz").doubts == ()
        np.savez(tmp_path / "a.npz", **{k: np.fft.ifftshift(v, -1) for k, v in arrays.items()})
        found += len(read(tmp_path / "a.npz").doubts)
        for tones in ("fft", "rising"):
            assert read(tmp_path / "a.npz", tones=tones).doubts == ()
    assert found >= (10 if guards else 7)
    assert len(recwarn) == found and "tones=fft" in str(recwarn[0].message)


def test_measured_grids_raise_no_doubt(measured):
    for name in ("hf_drm", "hf_freedv", "lte/tdd20_a", "wifi_packets/air_a12_qpsk"):
        assert read(measured / f"{name}.npz").doubts == ()


@pytest.mark.parametrize("shape", [(1705,), (1705, 1)])
def test_one_column_may_be_one_symbol(tmp_path, shape):
    np.save(tmp_path / "a.npy", values := draw(*shape))
    with pytest.warns(UserWarning, match="1,705 symbols .* one symbol of 1,705 subcarriers"):
        read(tmp_path / "a.npy")
    assert read(tmp_path / "a.npy", axes=["time", "subcarrier"][: len(shape)]).doubts == ()
    recording = read(tmp_path / "a.npy", axes=["subcarrier", "time"][: len(shape)])
    assert recording.received.shape == (1, 1705)
    assert np.array_equal(recording.restore(recording.received), values)


def test_a_time_column_settles_what_one_column_is(tmp_path):
    (tmp_path / "a.csv").write_text("time,re,im\n0,7,2\n1,3,4\n2,5,6\n", encoding="utf-8")
    assert read(tmp_path / "a.csv").received.shape == (3, 1)
