import numpy as np
import pytest
import scipy.special
import torch

from torchchan.channels import FadingChannel
from torchchan.models.bases import band_window
from torchchan.ofdm import Link, Pilots
from torchchan.trackers import BanelliTracker


def simulate():
    pilots = Pilots(spacing=16, offset=8, isolation=4, power=9.0)
    link = Link(32, 4, pilots, domain="time", double=True)
    channel = FadingChannel(0.6, [0, 1], [1, 1], normalize=False)
    return link(channel, 1, 8, torch.Generator().manual_seed(0))


def test_hinf_is_ahead_under_mismatch_and_an_imm_far_ahead(study):
    rows = study(
        "banelli", "mismatch", ["hinf", "kalman", "matched", "bank"], "runs=3", "symbols=120"
    )
    assert rows["hinf"]["nmse"] < rows["kalman"]["nmse"] - 0.7
    assert rows["matched"]["nmse"] == pytest.approx(-26.7, abs=0.5)
    assert rows["bank"]["nmse"] < rows["matched"]["nmse"] + 0.2


def test_it_equals_the_papers_equations_in_dense_matrices():
    frame, size, theta, forgetting, eye = simulate(), 32, 0.3, 0.9, np.eye(2)
    n, window = np.arange(size), band_window(size, 2, 0.5).numpy()
    F = np.exp(-2j * np.pi * np.outer(n - size // 2, n) / size) / size**0.5
    B = np.linalg.qr(window[:, None] * np.exp(1j * np.pi * np.outer(n, range(-2, 3)) / size))[0]
    jakes = [scipy.special.j0(2 * np.pi * 0.5 * (n[:, None] - n + lag) / 36) for lag in (0, 36)]
    R, cross = (np.kron(B.conj().T @ (np.outer(window, window) * J) @ B, eye) for J in jakes)
    Q = R - cross @ np.linalg.solve(R, cross.conj().T)
    weight = np.kron(B.conj().T @ np.diag(window**2) @ B, eye)
    windowed = (F * window)[[*range(6, 11), *range(22, 27)]]
    precision = np.linalg.inv(0.01 * windowed @ windowed.conj().T)
    h, M, expected = np.zeros(10), R, []
    for cells, pilots in zip(frame.received[0].numpy(), frame.known.numpy(), strict=True):
        wave = F.conj().T @ pilots
        columns = [term / window * np.roll(wave, tap) for term in B.T for tap in (0, 1)]
        P, y = windowed @ np.stack(columns, 1), windowed @ F.conj().T @ cells
        A = cross @ np.linalg.inv(R)
        M = A @ M @ A.conj().T + Q
        M = M @ np.linalg.inv(np.eye(10) + (P.conj().T @ precision @ P - theta * weight) @ M)
        v = M @ P.conj().T @ precision @ (y - P @ A @ h)
        new = A @ h + v
        cross, R, Q = (
            forgetting * old + (1 - forgetting) * np.outer(left, right.conj())
            for old, left, right in ((cross, new, h), (R, h, h), (Q, v, v))
        )
        h = new
        expected.append((B / window[:, None]).mean(0) @ h.reshape(5, 2) @ F[:, :2].T * size**0.5)
    tracker = BanelliTracker(size, 4, 0.5, [0, 1], [1, 1], 0.01, theta=theta, forgetting=forgetting)
    channel = tracker(frame.received[0], frame.known).channel
    np.testing.assert_allclose(channel, np.stack(expected), atol=1e-4)


def test_an_infeasible_theta_is_refused_or_capped():
    frame, settings = simulate(), (32, 4, 0.5, [0, 1], [1, 1], 0.01)
    with pytest.raises(ValueError, match="largest feasible"):
        BanelliTracker(*settings, theta=1e3)(frame.received, frame.known)
    out = BanelliTracker(*settings, theta=1e3, cap_theta=True)(frame.received, frame.known)
    assert out.theta_load.min() > 1
    assert (out.channel - frame.channel).abs().square().mean() < 0.2


@pytest.mark.parametrize("snr", [0, 10, 30])
def test_a_capped_theta_stays_near_the_kalman_filter_at_any_snr(study, snr):
    overrides = "runs=1", "symbols=60", f"snr={snr}", "assumed=0.5078125"
    rows = study("banelli", "mismatch", ["hinf", "kalman"], *overrides)
    assert rows["hinf"]["worst"] < rows["kalman"]["worst"] + 3


def test_a_theta_that_overshoots_gets_a_warning():
    frame, tracker = simulate(), BanelliTracker(32, 4, 0.5, [0, 1], [1, 1], 0.5, theta=0.3)
    with pytest.warns(UserWarning, match="may diverge"):
        tracker(frame.received[:, :1], frame.known[:1])
