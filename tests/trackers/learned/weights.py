import torch


def shaken(tracker):
    """Untrained heads return zeros, which would hide every fault of the networks."""
    generator = torch.Generator().manual_seed(0)
    for parameter in tracker.parameters():
        parameter.data += 0.1 * torch.randn(parameter.shape, generator=generator)
    return tracker
