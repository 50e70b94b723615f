"""Score trackers on the cold slots of ``make_slots.py``, with pilots in symbols 2 and 11.

python scripts/score_slots.py slots.pt HybridTracker IMMTracker
"""

import argparse
import time

import torch

import torchchan
from torchchan import trackers

# The tones that have pilots in each of the two symbols.
PATTERNS = {
    "comb": lambda tone: (tone % 2 == 0, tone % 2 == 0),
    "staggered": lambda tone: (tone % 6 == 0, tone % 6 == 3),
    "paired": lambda tone: (tone % 6 < 2, tone % 6 < 2),
}


def build(name: str) -> torch.nn.Module:
    """A class of ``torchchan.trackers``, ``declared``, ``untrained``, or a hybrid's checkpoint."""
    if name == "declared":
        return trackers.HybridTracker(smooth=True, pilot_symbols=[2, 11])
    if name == "thorough":
        return trackers.HybridTracker(smooth=True, thorough=True)
    if hasattr(trackers, name):
        return getattr(trackers, name)(**({} if name == "LSTracker" else {"smooth": True}))
    torch.manual_seed(0)
    tracker = trackers.HybridTracker(smooth=True, pretrained=False)
    if name != "untrained":
        tracker.load_state_dict(torchchan.load(name).state_dict())
    return tracker


def decibels(value: torch.Tensor) -> float:
    return 10 * value.log10().item()


@torch.no_grad()
def score(name: str, families: dict[str, torch.Tensor], tones: int, pattern: str) -> None:
    tracker, channel = build(name), torch.cat(list(families.values()))[..., :tones]
    channel = channel / channel.abs().square().mean((1, 2), keepdim=True).sqrt()
    known = torch.zeros(channel.shape[1:], dtype=channel.dtype)
    known[2], known[11] = PATTERNS[pattern](torch.arange(tones))
    noise = torch.randn(
        channel.shape, dtype=channel.dtype, generator=torch.Generator().manual_seed(0)
    )
    for snr in (0, 10, 20):
        received, started = channel * known + 10 ** (-snr / 20) * noise, time.process_time()
        outs = [tracker(batch, known) for batch in received.split(128)]
        spent = (time.process_time() - started) * 128e3 / len(channel)
        error = (torch.cat([out.channel for out in outs]) - channel).abs().square().mean((1, 2))
        stated = torch.cat([out.variance for out in outs]).mean() / error.mean()
        parts = zip(families, error.chunk(len(families)), strict=True)
        print(
            f"{name} {pattern} {tones} tones {snr:2} dB: NMSE {decibels(error.mean()):.2f}",
            *(f"{family} {decibels(part.mean()):.2f}" for family, part in parts),
            f"worst slot {decibels(error.max()):.1f}",
            f"stated less real {decibels(stated):+.2f}",
            f"{spent:.0f} ms for 128",
            sep=", ",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("trackers", nargs="+", help=build.__doc__)
    parser.add_argument("--tones", type=int, nargs="+", default=[72, 288])
    parser.add_argument("--pilots", choices=PATTERNS, nargs="+", default=["comb"])
    options = parser.parse_args()
    slots = torch.load(options.file, weights_only=True)
    for name in options.trackers:
        for pattern in options.pilots:
            for tones in options.tones:
                score(name, slots, tones, pattern)
