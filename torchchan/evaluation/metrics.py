"""From a signal to one figure with a 95% confidence interval."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchchan.reporting.columns import CONFIDENCE, Metric


class Tally:
    """What a metric keeps of a stream of batches: two numbers a run and a few a symbol."""

    def __init__(self, metric: Metric) -> None:
        self.metric = metric
        self.runs: list[np.ndarray] = []
        self.totals = self.counts = torch.zeros(())
        self.peaks = torch.tensor(-math.inf)

    def add(self, signal: Tensor | tuple[Tensor, Tensor]) -> None:
        """Take in one batch."""
        metric = self.metric
        totals, counts = signal if isinstance(signal, tuple) else (signal, torch.ones(()))
        if not isinstance(totals, Tensor) or totals.ndim not in (2, 3) or totals.is_complex():
            raise ValueError(f"signal {metric.signal} is not a real [runs, symbols, ...] tensor")
        totals, counts = totals.double(), counts.double().expand(totals.shape)
        if metric.index is not None:
            if totals.ndim != 3 or not -totals.shape[2] <= metric.index < totals.shape[2]:
                raise ValueError(f"signal {metric.signal} has no index {metric.index}")
            totals, counts = totals[..., metric.index], counts[..., metric.index]
        self.totals, self.counts = self.totals + totals.sum(0), self.counts + counts.sum(0)
        self.peaks = torch.maximum(self.peaks, (totals / counts).amax(0))
        if totals.ndim == 3:
            return
        symbols = totals.shape[1]
        totals, counts = totals[:, metric.symbols], counts[:, metric.symbols]
        if totals.shape[1] == 0:
            raise ValueError(
                f"window {metric.window} holds none of the {symbols} symbols; raise symbols"
            )
        if metric.delay:
            excess = totals / counts - metric.threshold  # type: ignore[operator]
            waited = (excess < 0 if metric.delay == "below" else excess > 0).cumsum(1).eq(0).sum(1)
            totals, counts = waited[:, None].double(), torch.ones_like(counts[:, :1])
        self.runs.append(torch.stack([totals.sum(1), counts.sum(1)]).numpy())

    def trace(self) -> Tensor:
        """The mean or the peak over runs at each symbol, ``[symbols]`` or ``[symbols, k]``."""
        peak = self.metric.statistic in ("max", "envelope")
        values = self.peaks if peak else self.totals / self.counts
        return 10 * values.log10() if self.metric.scale == "db" else values

    def total(self) -> float:
        """The sum over all runs and the window, such as the number of bit errors."""
        return float(sum(batch[0].sum() for batch in self.runs))

    def summary(self) -> tuple[float, float, float]:
        """The figure, and the ends of its interval; NaN for what does not exist."""
        if not self.runs:
            return math.nan, math.nan, math.nan
        totals, counts = np.concatenate(self.runs, 1)
        with np.errstate(all="ignore"):
            figures = np.array(self._summarize(totals, counts))
            value, low, high = 10 * np.log10(figures) if self.metric.scale == "db" else figures
        return float(value), float(low), float(high)

    def _summarize(self, totals: np.ndarray, counts: np.ndarray) -> tuple[float, float, float]:
        metric, runs, values = self.metric, len(totals), totals / counts
        tail = (1 - CONFIDENCE) / 2
        if metric.statistic == "max":
            return values.max(), math.nan, math.nan
        if metric.statistic == "envelope":
            return self.peaks[metric.symbols].mean().item(), math.nan, math.nan
        if metric.statistic != "mean":
            # It takes most of a second to load, and a mean does without it.
            from scipy import stats
        if metric.statistic == "share_above":
            # A run that has gone NaN is lost too.
            test = stats.binomtest(int((~(values <= metric.threshold)).sum()), runs)
            return test.statistic, *test.proportion_ci(CONFIDENCE, "wilson")
        if metric.statistic == "median":
            rank, ordered = int(stats.binom.ppf(tail, runs, 0.5)), np.sort(values)
            ends = (ordered[rank - 1], ordered[-rank]) if rank else (math.nan, math.nan)
            return np.median(values), *ends
        mean = totals.sum() / counts.sum()
        if mean == 0 and metric.signal == "ber":
            return 0.0, 0.0, -math.log(1 - CONFIDENCE) / counts.sum()
        if runs < 2:
            return mean, math.nan, math.nan
        # Errors within a run come in bursts, so the run is the independent sample.
        spread = (totals - mean * counts).std(ddof=1) / counts.mean() / math.sqrt(runs)
        half = special.stdtrit(runs - 1, 1 - tail) * spread
        if metric.scale == "linear":
            return mean, mean - half, mean + half
        most = 1.0 if metric.signal == "ber" else math.inf
        return mean, mean * np.exp(-half / mean), min(mean * np.exp(half / mean), most)
