import torch
from torch.testing import assert_close

from torchchan.ofdm.constellation import points
from torchchan.ofdm.posterior import symbol_posterior


def test_bpsk_has_the_mean_tanh():
    received, bpsk = torch.linspace(-2, 2, 9) + 0.3j, points("bpsk")
    posterior = symbol_posterior(received, torch.tensor(0.8), torch.tensor(0.5), bpsk)
    mean = torch.tanh(2 * 0.8 * received.real / 0.5)
    assert_close(posterior.moments(bpsk), (mean + 0j, 1 - mean**2))


def test_probabilities_are_calibrated_on_two_antennas_with_an_uncertain_channel():
    torch.manual_seed(0)
    count, qam, prior = 50_000, points("16qam"), torch.linspace(1, 4, 16)
    sent = torch.multinomial(prior, count, replacement=True)
    estimate, error, noise = torch.randn(3, count, 2, dtype=torch.cfloat)
    received = (estimate + 0.3**0.5 * error) * qam[sent, None] + 0.1**0.5 * noise
    present = torch.rand(count, 2) > 0.2
    probability = symbol_posterior(
        received * present,
        estimate,
        torch.tensor(0.1),
        qam,
        channel_variance=torch.tensor(0.3),
        log_prior=prior.log(),
        present=present,
        antenna_axis=-1,
    ).probability[:, 0]
    confidence, decided = probability.max(-1)
    assert_close((decided == sent).float().mean(), confidence.mean(), rtol=0, atol=0.01)
    assert_close(probability.mean(0), prior / prior.sum(), rtol=0, atol=0.003)
