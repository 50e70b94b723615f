import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.ofdm import Link
from torchchan.trackers.imm.state import Model
from torchchan.trackers.imm.storage.arrays import from_tensors, unpack

DELAYS, POWERS = [0.3, 1.6, 3.1, 5.8], [0.5, 0.25, 0.15, 0.1]


@pytest.fixture(scope="session")
def simulate():
    def frame(runs=4, symbols=200, doppler=0.02, seed=11, channel=None, **link):
        fading = FadingChannel(doppler, **{"delays": DELAYS, "powers": POWERS, **(channel or {})})
        return Link(**link)(fading, runs, symbols, torch.Generator().manual_seed(seed))

    return frame


@pytest.fixture(scope="session")
def error_db():
    def measure(estimate, truth, symbols=slice(None)):
        return 10 * (estimate - truth)[..., symbols, :].abs().square().mean().log10().item()

    return measure


@pytest.fixture(scope="session")
def filters_of():
    """The filters within a state of single antennas, in the state's own memory."""
    return lambda state: [
        unpack(item["filter"].numpy(), from_tensors(Model, item["model"]), 1)
        for item in state["items"]
    ]
