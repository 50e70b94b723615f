from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def measured():
    """The folder of measured radio data, which is not part of the repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measured data is not on this machine")
    return folder


@pytest.fixture(scope="session")
def record():
    """What an SDR makes of a waveform ``[ports, samples]``, by SciPy's resampler and not ours."""
    import numpy as np
    from scipy.signal import resample

    def record(sent, rate, to=None, ppm=0, carrier=0, snr=30, delays=(0,), dc=0, seed=0):
        """``snr`` is that of a cell of unit energy. ``delays`` are in samples at ``rate``."""
        random, to = np.random.default_rng(seed), to or rate
        sent = np.atleast_2d(np.asarray(sent))
        gains = np.exp(2j * np.pi * random.random((len(sent), len(delays))))
        gains *= 0.6 ** np.arange(len(delays))
        gains /= np.linalg.norm(gains, axis=1, keepdims=True)
        ramps = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(sent.shape[1])))
        samples = np.fft.ifft((np.fft.fft(sent) * (gains @ ramps)).sum(0))
        samples *= np.exp(2j * np.pi * carrier / rate * np.arange(len(samples)))
        samples = resample(samples, round(len(samples) * to / rate * (1 + 1e-6 * ppm)))
        noise = random.standard_normal((len(samples), 2)) @ [1, 1j]
        return (samples + dc + noise * np.sqrt(to / rate / 2) / 10 ** (snr / 20)).astype(
            "complex64"
        )

    return record
