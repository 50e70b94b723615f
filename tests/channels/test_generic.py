import torch

from torchchan.channels.generic import GenericChannel


def test_runs_have_unit_power_within_the_pilots_span():
    channel, generator = GenericChannel(96, 8, 0.02), torch.Generator().manual_seed(0)
    for _ in range(5):
        paths = channel.draw((6, 200), 10, generator)
        power = paths.gains(torch.arange(10)).abs().square().sum(-1).mean((1, 2))
        assert (power - 1).abs().max() < 0.3
        assert paths.delays.min() > -12 / 8 and paths.delays.max() < 12 * 7 / 8
