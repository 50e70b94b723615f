"""Write cold 5G slots on Sionna's TDL, CDL and UMi channels, for ``score_slots.py``.

python scripts/make_slots.py slots.pt --seed 1
"""

import argparse

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, gen_single_sector_topology, tr38901

CARRIER, SPACING, SYMBOLS, TONES = 3.5e9, 30e3, 14, 288
SYMBOL_RATE = 28e3
SLOTS_PER_DRAW = 4


def antenna() -> tr38901.PanelArray:
    return tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER)


def model(family: str, random: np.random.Generator) -> object:
    """One draw of a family: 30 to 600 ns on a log scale, and 0 to 40 m/s."""
    letter, speed = str(random.choice(list("ABCDE"))), float(random.uniform(0, 40))
    spread = float(30e-9 * 20 ** random.random())
    if family == "TDL":
        return tr38901.TDL(letter, spread, CARRIER, min_speed=speed, max_speed=speed)
    if family == "CDL":
        return tr38901.CDL(letter, spread, CARRIER, antenna(), antenna(), "uplink", min_speed=speed)
    umi = tr38901.UMi(
        CARRIER, "low", antenna(), antenna(), "uplink", enable_pathloss=False,
        enable_shadow_fading=False,
    )  # fmt: skip
    umi.set_topology(
        *gen_single_sector_topology(SLOTS_PER_DRAW, 1, "umi", min_ut_velocity=0, max_ut_velocity=40)
    )
    return umi


def slots(family: str, draws: int, random: np.random.Generator) -> torch.Tensor:
    """The channels, ``[slots, symbols, tones]``."""
    frequencies = SPACING * (torch.arange(TONES) - TONES // 2)
    found = []
    for _ in range(draws):
        batch = () if family == "UMi" else (SLOTS_PER_DRAW,)
        gains, delays = model(family, random)(*batch, SYMBOLS, SYMBOL_RATE)
        found.append(cir_to_ofdm_channel(frequencies, gains, delays).reshape(-1, SYMBOLS, TONES))
    return torch.cat(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--draws", type=int, default=32, help="of each family, four slots each")
    options = parser.parse_args()
    config.seed, random = options.seed, np.random.default_rng(options.seed)
    families = {name: slots(name, options.draws, random) for name in ("TDL", "CDL", "UMi")}
    torch.save(families, options.file)
