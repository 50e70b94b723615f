"""The pictures of a received capture."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchchan.evaluation.captures.log import CaptureLog
from torchchan.ofdm.constellation import BITS, points
from torchchan.reporting import style
from torchchan.reporting.results import Row
from torchchan.reporting.style import COLOURS, INK, figure

_MOST_LINES = 6
_SHOWN_DB = 35


def draw_constellations(path: Path, name: str, labels: Sequence[str], log: CaptureLog) -> None:
    """The equalised cells, in a column for each constellation and a row for each receiver."""
    names = sorted(log.cells, key=BITS.__getitem__)
    alone = len(names) == 1
    with figure(path, 9 if alone else 3.2 * len(names) + 0.6, 5.6 if alone else 7.6) as canvas:
        note = "A sample of the cells that the CRC covers, whether it passed or not."
        style.headline(canvas, f"Equalised cells of {name}", note)
        shape = (1, 2) if alone else (2, len(names))
        panels = canvas.subplots(*shape, sharex=True, sharey=True).reshape(2, -1)
        clouds = [np.hstack(log.cells[constellation]) for constellation in names]
        reach = float(np.clip(max(np.quantile(np.abs(cloud), 0.95) for cloud in clouds), 1.5, 4))
        for (row, column), axes in np.ndenumerate(panels):
            cells, ideal = clouds[column][row], points(names[column]).numpy()
            alpha = float(np.clip(1500 / len(cells), 0.15, 0.8))
            axes.plot(cells.real, cells.imag, ".", ms=4, mew=0, alpha=alpha, color=COLOURS[row])
            axes.plot(
                ideal.real, ideal.imag, "+", ms=5, mew=0.6, color=INK, zorder=1 if reach < 2 else 3
            )
            axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
            axes.set(title=f"{labels[row]}, {names[column].upper().replace('QAM', '-QAM')}")
            axes.set(xlabel="In phase", ylabel="Quadrature")
            axes.label_outer()


def draw_channels(path: Path, name: str, label: str, unit: str, log: CaptureLog) -> None:
    """The channel's gain on each port, as lines for a few MIBs or packets and a map for more."""
    times, channels = map(np.array, zip(*log.channels, strict=True))
    channels = channels.reshape(len(times), -1, channels.shape[-1])
    gains = 20 * np.log10(np.maximum(np.abs(np.nan_to_num(channels)), 1e-30))
    top, ports = float(np.quantile(gains, 0.999)), gains.shape[1]
    bottom = min(max(float(np.quantile(gains, 0.002)), top - _SHOWN_DB), top - 6)
    tones = np.arange(gains.shape[-1]) - gains.shape[-1] // 2
    with figure(path, 9, 2.2 + 2.2 * ports) as canvas:
        style.headline(canvas, f"The channel of {name}, by {label}")
        panels = canvas.subplots(ports, sharex=True, sharey=True, squeeze=False)[:, 0]
        for port, axes in enumerate(panels):
            axes.set_title(f"Port {port}" if ports > 1 else "")
            if len(times) <= _MOST_LINES:
                axes.plot(tones, gains[:, port].T, label=[f"{1e3 * t:.3f} ms" for t in times])
                axes.set(xlabel="Subcarrier", ylabel="Gain (dB)", ylim=(bottom - 2, top + 2))
            else:
                extent = (0.5, log.total + 0.5, tones[0] - 0.5, tones[-1] + 0.5)
                look = {"vmin": bottom, "vmax": top, "origin": "lower", "interpolation": "nearest"}
                image = axes.imshow(gains[:, port].T, extent=extent, aspect="auto", **look)
                axes.set(xlabel=f"{unit[0].upper()}{unit[1:]}, in order", ylabel="Subcarrier")
                axes.grid(False)
            axes.label_outer()
        if len(times) <= _MOST_LINES:
            panels[0].legend(ncols=min(len(times), 3))
        else:
            canvas.colorbar(image, ax=panels, label="Gain (dB)")


def draw_curve(path: Path, name: str, unit: str, rows: Sequence[Row]) -> None:
    """The share of good CRCs against the SNR. The ``rows`` of the two receivers take turns."""
    with figure(path, 7.5, 4.8) as canvas:
        note = (
            f"{rows[0]['crc_total']:,} {unit} at each point. The capture's own noise comes on top."
        )
        style.headline(canvas, f"Good CRCs in {name}", note)
        axes = canvas.subplots()
        for own, line in ((rows[::2], "o-"), (rows[1::2], "s--")):
            shares = [100 * row["crc_ok"] / row["crc_total"] for row in own]
            axes.plot([row["added_snr"] for row in own], shares, line, label=own[0]["estimator"])
        axes.set(xlabel="Signal over added noise (dB)", ylabel="Good CRCs (%)", ylim=(-3, 103))
        axes.legend()
