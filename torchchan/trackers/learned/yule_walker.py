"""The model-based baseline of the literature on learned trackers."""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchchan.devices import require_double
from torchchan.filters import Gaussian, KalmanFilter
from torchchan.trackers.baselines.genie import _GenieAided
from torchchan.trackers.interface import Estimate, State, check_state, pack_state, pilot_cells

# Without this loading the equations are singular at a Doppler of 0.
_LOADING = 1e-9


class YuleWalkerTracker(_GenieAided):
    """A Kalman filter on the AR(2) model that matches the Jakes correlation at lags 1 and 2.

    The arguments are those of ``LMMSETracker``.
    """

    def forward(self, received: Tensor, known: Tensor, state: State | None = None) -> Estimate:
        """Track ``received`` ``[..., symbols, subcarriers]``; ``known`` is 0 where unknown."""
        value, weight = pilot_cells(received, known)
        require_double("YuleWalkerTracker", value.device)
        basis = self.profile.eigenmodes(value.shape[-1], 1e-3 * self.noise_variance).to(
            value.device
        )
        first, second = scipy.special.j0(2 * np.pi * self.doppler * np.arange(1, 3))
        lagged = np.array([[1 + _LOADING, first], [first, 1 + _LOADING]])
        taps = np.linalg.solve(lagged, [first, second])
        drive = np.diag([1 + _LOADING - taps @ [first, second], 0])
        rank = basis.shape[-1]
        F, Q, prior = (
            torch.from_numpy(np.kron(block, np.eye(rank))).to(basis)
            for block in (np.array([taps, [1, 0]]), drive, lagged)
        )
        belief = Gaussian(0 * F[0], prior)
        if state is not None:
            check_state(state, "YuleWalkerTracker", value.shape)
            belief = Gaussian(state["mean"], state["covariance"])
        y = torch.where(weight > 0, value, torch.nan).to(torch.cdouble)
        noise = self.noise_variance / torch.where(weight > 0, weight, 1)
        result = KalmanFilter(F, Q)(y, torch.cat([basis, 0 * basis], -1), noise, belief)
        return Estimate(
            (result.mean[..., :rank] @ basis.mT).to(value),
            (result.variance[..., :rank] @ basis.abs().square().mT).to(weight),
            pack_state("YuleWalkerTracker", value.shape, **result.state._asdict()),
        )
