import numpy as np
import pytest
import torch

from torchchan import IMMTracker
from torchchan.evaluation.recorded.tracking import Tracking
from torchchan.recordings import read


def noisy(cells, variance, seed):
    generator = torch.Generator().manual_seed(seed)
    return cells + variance**0.5 * torch.randn(cells.shape, dtype=cells.dtype, generator=generator)


@pytest.mark.parametrize(
    ("name", "smooth", "draws", "target"),
    [("hf_drm", False, 1, -17.1), ("hf_drm", True, 1, -18.0), ("hf_freedv", False, 64, -11.0)],
)
def test_off_air_recordings(measured, name, smooth, draws, target):
    with np.load(measured / f"{name}.npz") as arrays:
        received, known, sent = (torch.from_numpy(arrays[n]) for n in ("received", "known", "sent"))
    scored = (known == 0) & (sent != 0)
    scored[:300] = False
    out = IMMTracker(smooth=smooth)(noisy(received.expand(draws, -1, -1), 10**-0.6, 100), known)
    error = (received - out.channel * sent)[:, scored].abs().square().mean()
    score = 10 * (error / received[scored].abs().square().mean()).log10()
    print(f"{name}, smooth={smooth}: {score:.2f} dB")
    assert score < target


def test_wifi_log_with_offsets(measured):
    pytest.importorskip("csiread")
    log = read(measured / "wifi_intel5300.dat")
    truth = log.received / log.received.abs().square().nanmean().sqrt()
    tracker = IMMTracker(align=True, antenna_axes=log.antenna_axes, tones=log.tones)
    error = tracker(noisy(truth, 0.1, 100), log.known).channel - truth
    late, clean = (part[..., part.shape[-2] // 2 :, :].abs().square() for part in (error, truth))
    score = 10 * (late.nanmean() / clean.nanmean()).log10()
    print(f"wifi_intel5300: {score:.2f} dB")
    assert score < -21


def grid(path):
    with np.load(path) as arrays:
        return {name: torch.from_numpy(array) for name, array in arrays.items()}


def residual_db(cells, channel, sent, scored):
    error = (cells - channel * sent)[scored].abs().square().sum()
    return 10 * (error / cells[scored].abs().square().sum()).log10().item()


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("lte/fdd20_a", -11.5),
        ("lte/tdd20_a", -27.3),
        ("lte/tdd20_a_free", -24.5),
        ("lte/tdd20_a_stepped", -22),
        ("lte/fdd5_a_free", -22),
        ("lte/fdd5_a_stepped", -21),
        ("lte/fdd10", -14.5),
        ("lte/n_tdd2645", -10.3),
        ("lte/n_fdd1860", -2.7),
        ("lte/n_tdd1890", -9.2),
        ("underwater/zp_173048", -7.0),
        ("underwater/zp_174623", -12.5),
    ],
)
def test_hidden_pilots_of_captures(measured, name, target):
    arrays = grid(measured / f"{name}.npz")
    received, known, hidden = (arrays[key] for key in ("received", "known", "hidden"))
    scored = arrays.get("scored", hidden & (torch.arange(len(received)) >= 2)[:, None])
    score = residual_db(received, IMMTracker()(received, known * ~hidden).channel, known, scored)
    print(f"{name}: {score:.2f} dB")
    assert score < target


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(
    "name", ["cable_a24_16q", "air_n26_16q", "air_a12_qpsk", "air_a54_64q", "a18_long"]
)
def test_wifi_packets_against_a_plain_receiver(measured, name, smooth):
    """That receiver holds the training's estimate, and follows the pilots' phase."""
    arrays = grid(measured / "wifi_packets" / f"{name}.npz")
    received, known, sent = (arrays[key] for key in ("received", "known", "sent"))
    cells, scored = received.nan_to_num(), (known == 0) & (sent != 0) & received.isfinite()
    plain = (cells * known.conj())[:, :2].mean(1, keepdim=True)
    plain = plain * (cells * (known * plain).conj()).sum(-1, keepdim=True).sgn()
    ours = IMMTracker(smooth=smooth)(received, known).channel
    score, baseline = (residual_db(received, channel, sent, scored) for channel in (ours, plain))
    print(f"{name}, smooth={smooth}: {score:.2f} dB, plain {baseline:.2f} dB")
    assert score < baseline + 0.5


@pytest.mark.parametrize(
    ("name", "lead"),
    [
        ("wifi_esp32.csv", 0),
        ("files/picoscenes_ax200.csi", 0),
        ("files/intel_cells.mat", 0),
        ("files/chain_gains.npy", 4),
    ],
)
def test_on_logs_it_predicts_better_than_the_last_packet(measured, name, lead):
    log = read(measured / name)
    options = {name: getattr(log, name) for name in ("tones", "antenna_axes", "align")}
    _, scores = Tracking(IMMTracker(**options), tuple(options)).run(log, keep=False)
    assert scores.ratio("prediction_error") < scores.ratio("hold") * 10 ** (-lead / 10)
