import numpy as np
import pytest
import torch

from torchchan import IMMTracker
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
