"""Make torchchan/models/fading_poles.csv: ``python scripts/tune_fading.py``.

For each in-band SNR it places three pole pairs so that the model, with the noise added, is as
likely as it can be on Jakes fading (Whittle's likelihood). A Yule-Walker fit ignores the noise,
and so spends its poles on detail that no receiver can see. Frequencies are in units of the
Doppler, which therefore drops out.
"""

from pathlib import Path

import numpy as np
from scipy.optimize import minimize

FREQUENCY = np.concatenate([np.linspace(0, 2, 4001), np.geomspace(2, 2000, 500)[1:]])
ARRIVALS = np.cos((np.arange(200) + 0.5) / 200 * np.pi / 2)
# The true Doppler lies anywhere between two modes of a bank, a third of an octave apart.
MISTUNING = 2 ** (np.linspace(-0.4, 0.4, 5) / 3)


def spectrum(poles: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Unscaled power at ``frequency`` of three log dampings followed by three pole positions."""
    damping, position = np.exp(poles[:3]), poles[3:]
    f = frequency[..., None]
    return 1 / ((damping**2 + (f - position) ** 2) * (damping**2 + (f + position) ** 2)).prod(-1)


def cost(poles: np.ndarray, snr: float) -> float:
    """Whittle's negative log-likelihood, less a constant."""
    shape = spectrum(poles, FREQUENCY)
    gain = snr / np.trapezoid(shape, FREQUENCY)
    noise = np.trapezoid(np.log1p(gain * shape) - gain * shape / (1 + gain * shape), FREQUENCY)
    return noise + np.mean(snr / (1 + gain * spectrum(poles, np.outer(MISTUNING, ARRIVALS))))


def main() -> None:
    poles = np.array([-2.6, -1.7, -1.3, 1.02, 0.8, 0.3])
    rows = []
    for snr_db in range(0, 100, 10):
        poles = minimize(cost, poles, (10 ** (snr_db / 10),)).x
        rows.append([snr_db, *poles])
    path = Path(__file__).parents[1] / "torchchan" / "models" / "fading_poles.csv"
    header = "in-band SNR (dB), three log dampings, three positions; by scripts/tune_fading.py"
    np.savetxt(path, rows, fmt="%.3f", delimiter=",", header=header)


if __name__ == "__main__":
    main()
