import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.ofdm import Link, Pilots
from torchchan.ofdm.despreading import despread


def test_a_cover_of_two_is_that_of_5gs_first_four_ports():
    known = Link(24, pilots=Pilots(1, cover=2), streams=4).grid.layout(1)[0][:, 0]
    assert torch.equal(known != 0, torch.arange(24) % 2 == torch.tensor([[0], [0], [1], [1]]))
    signs = torch.tensor([1, -1 + 0j]).repeat(6)
    torch.testing.assert_close(known[1, ::2], known[0, ::2] * signs)
    torch.testing.assert_close(known[3, 1::2], known[2, 1::2] * signs)


@pytest.mark.parametrize(
    ("streams", "cover", "spacing"), [(2, 2, 2), (4, 2, 1), (3, 3, 1), (4, 4, 3)]
)
def test_despreading_a_flat_channel_gives_each_stream_its_own(streams, cover, spacing):
    pilots = Pilots(spacing, cover=cover, stagger=1, power=2)
    link = Link(50, pilots=pilots, snr=200, antennas=2, streams=streams, guard=(2, 1), dc_null=True)
    frame = link(FadingChannel(doppler=0.01, delays=[0]), 2, 3, torch.Generator().manual_seed(0))
    cells, known = despread(frame.occupied, frame.known)
    pilot = known != 0
    assert torch.equal(pilot.sum(-1), (frame.known != 0).sum(-1) // cover)
    torch.testing.assert_close(
        known[pilot].abs() ** 2, torch.full_like(known.real, 2 * cover)[pilot]
    )
    torch.testing.assert_close(cells[..., pilot], (frame.channel * known)[..., pilot])
    energy = frame.known[..., frame.used].abs().square().mean().item()
    assert link.grid.pilot_energy == pytest.approx(energy, rel=0.05)


def test_a_cover_needs_as_many_streams():
    with pytest.raises(ValueError, match=r"streams must be a multiple of pilots\.cover, 2, got 3"):
        Link(pilots=Pilots(cover=2), streams=3)
