"""Score trackers on new frames of a site of ``make_site.py``, beside a genie.

python scripts/score_site.py hall run/best.ckpt IMMTracker genie
"""

import argparse

import numpy as np
import torch
from make_site import SITES, SYMBOLS, Secrets, Site, draw, responses

import torchchan
from torchchan import trackers


def genie(site: Site, arrays: dict[str, np.ndarray], secrets: Secrets) -> tuple[np.ndarray, ...]:
    """The causal LMMSE estimate and its variance, given all but the paths' gains.

    It is told the paths, their spectra, each frame's speed and each cell's noise, bursts included.
    Its state is the gains of all the symbols to come, so no model of the fading is approximated.
    """
    _, _, centre, width = np.array(site.paths).T
    rows, paths = responses(site).T, len(site.paths)
    lags = np.subtract.outer(*[np.arange(SYMBOLS)] * 2)[..., None]
    estimate, variance = np.empty_like(arrays["received"]), np.empty(secrets.noise.shape)
    for frame, speed in enumerate(secrets.speed):
        fading = np.exp(
            2j * np.pi * lags * centre * speed - 2 * (np.pi * lags * width * speed) ** 2
        )
        covariance = np.einsum("stp,pq->sptq", fading, np.eye(paths)).reshape(SYMBOLS * paths, -1)
        mean = np.zeros(len(covariance), complex)
        for symbol, known in enumerate(arrays["known"][frame]):
            seen = known[:, None] * rows
            weighted = seen.conj().T / secrets.noise[frame, symbol]
            information, now = weighted @ seen, covariance[:, :paths]
            gain = now @ np.linalg.inv(np.eye(paths) + information @ now[:paths])
            mean += gain @ (weighted @ (arrays["received"][frame, symbol] - seen @ mean[:paths]))
            covariance -= gain @ information @ now.conj().T
            estimate[frame, symbol] = rows @ mean[:paths]
            variance[frame, symbol] = (rows @ covariance[:paths, :paths] * rows.conj()).real.sum(1)
            mean, covariance = mean[paths:], covariance[paths:, paths:]
    return estimate, variance


@torch.no_grad()
def tracked(name: str, arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    tracker = getattr(trackers, name)() if hasattr(trackers, name) else torchchan.load(name)
    cells = (torch.from_numpy(arrays[key]).split(20) for key in ("received", "known"))
    outs = [tracker(received, known) for received, known in zip(*cells, strict=True)]
    fields = ("channel", "variance")
    return tuple(torch.cat([getattr(out, field) for out in outs]).numpy() for field in fields)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", choices=SITES)
    parser.add_argument("trackers", nargs="+", help="a class, a checkpoint, or genie")
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    site = SITES[options.site]
    arrays, secrets = draw(site, options.frames, options.seed)
    level = np.mean(abs(arrays["channel"]) ** 2)
    for name in options.trackers:
        channel, variance = (
            genie(site, arrays, secrets) if name == "genie" else tracked(name, arrays)
        )
        error = np.mean(abs(channel - arrays["channel"]) ** 2, (1, 2))
        print(
            f"{name}: NMSE {10 * np.log10(error.mean() / level):.2f}",
            f"worst frame {10 * np.log10(error.max() / level):.1f}",
            f"stated less real {10 * np.log10(variance.mean() / error.mean()):+.2f}",
            sep=", ",
        )
