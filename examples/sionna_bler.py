"""Block errors in Sionna's LDPC-coded PUSCH chain: ``python examples/sionna_bler.py [OUT.png]``."""

import sys

import matplotlib.pyplot as plt
import torch
from sionna import phy

from torchchan.sionna import SionnaEstimator

SPEED, SLOTS, WARM_UP = 30.0, 14, 6


def block_error_rates(snrs: list[float], batch: int) -> dict[str, list[float]]:
    """For 16-QAM to two antennas over TDL-C, by estimator and SNR."""
    phy.config.seed = 0
    config = phy.nr.PUSCHConfig()
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, 6
    config.dmrs.additional_position = 1
    transmitter = phy.nr.PUSCHTransmitter(config)
    grid = transmitter.resource_grid

    tracker = SionnaEstimator(grid)
    receivers = {
        "Sionna LS": phy.nr.PUSCHReceiver(transmitter),
        "torchchan": phy.nr.PUSCHReceiver(transmitter, channel_estimator=tracker),
        "Perfect CSI": phy.nr.PUSCHReceiver(transmitter, channel_estimator="perfect"),
    }

    # The TDL model draws new channels at each call, so all slots are drawn at once.
    tdl = phy.channel.tr38901.TDL("C", 300e-9, 3.5e9, min_speed=SPEED, num_rx_ant=2)
    paths = tdl(batch, 14 * SLOTS, 1 / grid.ofdm_symbol_duration)
    frequencies = phy.channel.subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing)
    slots = phy.channel.cir_to_ofdm_channel(frequencies, *paths).split(14, -2)

    rates: dict[str, list[float]] = {name: [] for name in receivers}
    for snr in snrs:
        noise = torch.tensor(10 ** (-snr / 10))
        errors = dict.fromkeys(receivers, 0.0)
        tracker.reset()
        for number, h in enumerate(slots):
            x, bits = transmitter(batch)
            y = phy.channel.ApplyOFDMChannel()(x, h, noise)
            if number < WARM_UP:
                tracker(y, noise)
                continue
            for name, receiver in receivers.items():
                errors[name] += (receiver(y, noise, h) != bits).any(-1).sum().item()
        for name in receivers:
            rates[name].append(errors[name] / (batch * (SLOTS - WARM_UP)))
    return rates


def main(path: str = "sionna_bler.png") -> None:
    snrs = [2.0, 4.0, 6.0, 8.0, 10.0, 12.0]
    figure, axes = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    for name, rates in block_error_rates(snrs, batch=48).items():
        print(f"{name:12}", *(f"{rate:.3f}" for rate in rates))
        axes.plot(snrs, rates, "o-", label=name)
    axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel="SNR (dB)", ylabel="Block error rate", title=f"PUSCH, TDL-C, {SPEED:g} m/s")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
