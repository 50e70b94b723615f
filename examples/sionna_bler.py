"""Block errors in Sionna's LDPC-coded PUSCH chain: ``python examples/sionna_bler.py [OUT.png]``."""

import sys

import matplotlib.pyplot as plt
import torch
from sionna import phy

from torchchan.sionna import SionnaEstimator

# Most of the time is the LDPC decoder's, and it is quickest on small batches.
SPEED, CALLS, BATCH = 30.0, 16, 16


def block_error_rates(snrs: list[float]) -> dict[str, list[float]]:
    """For 16-QAM to two antennas over TDL-C, by estimator and SNR."""
    phy.config.seed = 0
    config = phy.nr.PUSCHConfig()
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, 4
    config.dmrs.additional_position = 1
    transmitter = phy.nr.PUSCHTransmitter(config)
    grid = transmitter.resource_grid
    estimators = {"Sionna LS": None, "torchchan": SionnaEstimator(grid), "Perfect CSI": "perfect"}
    receivers = {
        name: phy.nr.PUSCHReceiver(transmitter, channel_estimator=estimator)
        for name, estimator in estimators.items()
    }
    # The model draws new channels at each call, and the estimator notices that by itself.
    tdl = phy.channel.tr38901.TDL("C", 300e-9, 3.5e9, min_speed=SPEED, num_rx_ant=2)
    channel = phy.channel.OFDMChannel(tdl, grid, return_channel=True)

    rates = {name: [0.0] * len(snrs) for name in receivers}
    for point, snr in enumerate(snrs):
        noise = torch.tensor(10 ** (-snr / 10))
        for _ in range(CALLS):
            x, bits = transmitter(BATCH)
            y, h = channel(x, noise)
            for name, receiver in receivers.items():
                failed = (receiver(y, noise, h) != bits).any(-1)
                rates[name][point] += failed.float().mean().item() / CALLS
        print(
            f"{snr:4g} dB",
            *(f"{name} {rates[name][point]:.3f}" for name in rates),
            sep="   ",
            flush=True,
        )
    return rates


def main(path: str = "sionna_bler.png") -> None:
    snrs = [2.0, 4.5, 7.0, 9.5, 12.0]
    figure, axes = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    for name, rates in block_error_rates(snrs).items():
        axes.plot(snrs, rates, "o-", label=name)
    axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel="SNR (dB)", ylabel="Block error rate", title=f"PUSCH, TDL-C, {SPEED:g} m/s")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
