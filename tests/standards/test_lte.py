from dataclasses import replace

import numpy as np
import pytest
import torch

from torchchan.channels import FadingChannel
from torchchan.recordings import open_samples
from torchchan.standards import lte
from torchchan.standards.baseband import Baseband
from torchchan.standards.lte import broadcast, frame
from torchchan.standards.lte.broadcast import MIB
from torchchan.standards.lte.reference import References


def sent(frames=3, first_frame=0, **link):
    link = lte.LTELink(**link)
    return link.waveform(frames, torch.Generator().manual_seed(0), first_frame), link.sample_rate


def mibs(samples, cell, rate):
    blocks = lte.demodulate(samples, cell, rate)
    return [mib for frames in blocks for mib, _ in frames.master_information()]


def test_the_gold_sequence_is_the_standards_recursion():
    first, second = [1] + [0] * 30, [123456 >> bit & 1 for bit in range(31)]
    for n in range(1700):
        first.append((first[n + 3] + first[n]) % 2)
        second.append(sum(second[n : n + 4]) % 2)
    assert (frame.gold(123456, 100) == (np.array(first) ^ second)[1600:1700]).all()


def test_reference_signals_lie_where_the_standard_draws_them():
    signals = np.delete(frame.reference_signals(0, 6), 36, -1)[:, :14, :6]
    assert [np.argwhere(port).tolist() for port in signals] == [
        [[0, 0], [4, 3], [7, 0], [11, 3]],
        [[0, 3], [4, 0], [7, 3], [11, 0]],
        [[1, 0], [8, 3]],
        [[1, 3], [8, 0]],
    ]
    narrow, wide = frame.reference_signals(77, 6), frame.reference_signals(77, 25)
    assert (wide[..., 150 - 36 : 150 + 37] == narrow).all()


def test_four_ports_send_the_standards_diversity_matrix():
    cells = np.sqrt(2) * broadcast.encode(MIB(50, 5), 1, 4)[:, :4]
    a, b, c, d = cells[[0, 0, 1, 1], range(4)]
    expected = [
        [a, b, 0, 0],
        [0, 0, c, d],
        [-b.conj(), a.conj(), 0, 0],
        [0, 0, -d.conj(), c.conj()],
    ]
    assert np.allclose(cells, expected) and np.allclose(np.abs([a, b, c, d]), 1)


@pytest.mark.parametrize(
    ("link", "rate", "carrier", "ppm", "tracked"),
    [
        ({"cell_id": 503, "streams": 1}, 1.92e6, 140e3, -120, 6),
        ({"cell_id": 301, "streams": 2, "subcarriers": 512}, 2.048e6, -37.5e3, 26, 6),
        ({"cell_id": 8, "streams": 4, "subcarriers": 256}, 3.2e6, -140e3, 120, 15),
    ],
)
def test_a_cell_is_found_with_its_offsets_and_mibs(record, link, rate, carrier, ppm, tracked):
    waveform, native = sent(4, 1021, **link)
    samples = record(waveform, native, rate, ppm, carrier, snr=5, delays=(0, 1.4, 3), dc=2)[3000:]
    (cell,) = lte.find_cells(samples, rate)
    width = lte.LTELink(**link).cell.resource_blocks
    assert (cell.cell_id, cell.duplex, cell.ports) == (link["cell_id"], "FDD", link["streams"])
    assert cell.carrier_offset == pytest.approx(carrier, abs=60)
    assert cell.clock_offset == pytest.approx(ppm, abs=12)
    assert mibs(samples, cell, rate) == [MIB(width, number) for number in (1022, 1023, 0)]
    assert next(lte.demodulate(samples, cell, rate)).known.shape[-1] == 12 * tracked + 1


def test_a_20_mhz_cell_at_an_odd_rate_keeps_its_orthogonality(record):
    link = lte.LTELink(2048, cell_id=77)
    waveform = link.waveform(1, torch.Generator().manual_seed(0))
    waveform = torch.nn.functional.pad(waveform, (0, 12800))
    samples = record(waveform, link.sample_rate, 19.2e6, ppm=115, carrier=-130e3, snr=80)
    ppm = 1e6 * (len(samples) / 200_000 - 1)
    cell = replace(link.cell, carrier_offset=-130e3 / (1 + 1e-6 * ppm), clock_offset=ppm)
    (frames,) = lte.demodulate(samples, cell, 19.2e6)
    flat = (frames.received / frames.known)[frames.known != 0].reshape(40, 200)
    assert frames.known.shape == (1, 140, 1201)
    # Without resampling, this clock would leave ICI at −23 dB.
    assert flat.diff().abs().square().mean() < 1e-4 * flat.abs().square().mean()


@pytest.mark.parametrize(("configuration", "dwpts"), [*enumerate([3, 9, 12, 6, 10, 12, 3])])
def test_each_tdd_configuration_is_told_under_a_loud_uplink(record, configuration, dwpts):
    link = lte.LTELink(cell_id=100, streams=2, tdd_configuration=configuration, dwpts=dwpts)
    samples = record(link.waveform(2, torch.Generator().manual_seed(0)), 1.92e6, snr=5)
    uplink = np.repeat([kind == "U" for kind in 2 * frame.TDD_SUBFRAMES[configuration]], 1920)
    samples += uplink * record(np.zeros(len(samples)), 1.92e6, snr=-25, seed=1)
    if configuration == 0:
        (cell,) = lte.find_cells(samples, 1.92e6)
    else:  # The search is the same for all, and slow.
        cell = lte.Cell(100, "TDD", 2)
        excerpt = Baseband(samples, 1.92e6).excerpt(0, 0.02, 1.92e6)
        cell = References(excerpt, cell, 0, 0.02, uplink_too=True).tdd_pattern()
    assert (cell.tdd_configuration, cell.dwpts) == (configuration, 9 if dwpts == 10 else dwpts)
    (frames,) = lte.demodulate(samples, cell, 1.92e6)
    blank = frames.received[0].isnan().all(-1).reshape(20, 14).all(-1)
    assert blank.tolist() == uplink[::1920].tolist()
    assert [decoded.ok for decoded in frames.decode()] == [True, True]


def test_the_part_of_a_frame_before_the_first_leads_into_it(record):
    samples = record(sent(2, cell_id=5)[0], 1.92e6, carrier=33_333, snr=40)[15_000:]
    cell = lte.Cell(5, start=4200 / 1.92e6, carrier_offset=33_333)
    lead, frames = lte.demodulate(samples, cell, 1.92e6)
    assert (len(lead), lead.received.shape[1], lead.decode(), frames.continues) == (0, 30, [], True)
    early, late = ((x.received / x.known)[x.known != 0].mean() for x in (lead, frames))
    assert (late / early - 1).abs() < 0.02


def test_the_strongest_of_two_cells_comes_first(record):
    weak, strong = (sent(2, cell_id=number)[0][0] for number in (10, 200))
    samples = record(0.6 * weak.roll(700) + strong, 1.92e6, carrier=9e3, snr=15)
    cells = lte.find_cells(samples, 1.92e6)
    assert [cell.cell_id for cell in cells] == [200, 10]
    assert [cell.power for cell in cells] == pytest.approx([0, -4.4], abs=1)
    with pytest.raises(ValueError, match="cell 11 was not found, only 200, 10"):
        lte.find_cells(samples, 1.92e6, cell_id=11)


# The reference signals alone cannot tell a jump of 43 samples from none.
@pytest.mark.parametrize("dropped", [7777, 43])
def test_dropped_samples_cost_only_the_frames_they_hit(record, dropped):
    samples = record(sent(24, cell_id=5)[0], 1.92e6, ppm=50, carrier=20e3, snr=10)
    samples = np.delete(samples, np.s_[200_000 : 200_000 + dropped])
    cell = lte.Cell(5, resource_blocks=6, carrier_offset=20e3, clock_offset=45)
    numbers = [mib and mib.frame_number for mib in mibs(samples, cell, 1.92e6)]
    assert numbers[:11] + numbers[-12:] == [*range(11), *range(12, 24)] and None not in numbers
    blocks = list(lte.demodulate(samples, cell, 1.92e6))
    assert [frames.continues for frames in blocks] == [False, True, False, True]
    # The channel stands still, so it must also across the seam between two blocks.
    before, after = ((x.received / x.known)[0] for x in blocks[:2])
    early, late = (grid[grid.isfinite()].mean() for grid in (before[-28:], after[:28]))
    assert (late / early - 1).abs() < 0.15


@pytest.mark.parametrize(
    ("samples", "rate", "message"),
    [
        (np.random.default_rng(0).standard_normal(50_000).view(complex), 1.92e6, "Looked for the"),
        (np.zeros(20_000, complex), 1.92e6, "no LTE cell"),
        (np.ones(20_000, complex), 1e6, "at least 1.92 MS/s"),
        (np.ones(2000, complex), 1.92e6, "frame takes 10 ms"),
        (np.ones(2000, complex), None, "give sample_rate="),
        (np.ones(2000), 1.92e6, "complex array"),
    ],
)
def test_what_holds_no_cell_is_refused(samples, rate, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lte.find_cells(samples, rate)


def test_silence_passes_no_crc():
    assert broadcast.decode(np.zeros(240, complex), 0, 1) is None


def test_the_simulated_link_has_the_reference_signals_and_no_uplink():
    link = lte.LTELink(cell_id=9, streams=2, tdd_configuration=1, snr=200)
    run = link(FadingChannel(doppler=0.01), 1, 150, torch.Generator().manual_seed(0))
    assert int(run.used.sum()) == 72
    assert (run.known[:, 140:, 28:101].numpy() == frame.reference_signals(9, 6)[:2, :10]).all()
    assert run.received[..., 24:56, :].abs().max() < 1e-6 < run.received[..., 23, :].abs().max()
    pilots = run.known[1] != 0
    assert torch.allclose(run.received[0, 0, 0][pilots], (run.channel * run.known)[0, 0, 1][pilots])


@pytest.mark.parametrize(
    ("name", "cell_id", "duplex", "carrier", "ppm", "least"),
    [
        ("n_fdd1860", 142, "FDD", -41.8e3, 22.5, 75),
        ("n_tdd1890", 253, "TDD", -41.1e3, 21.7, 99),
        ("n_tdd2645", 21, "TDD", -89.4e3, 25.6, 99),
    ],
)
def test_cells_off_the_air(measured, name, cell_id, duplex, carrier, ppm, least):
    samples = open_samples(measured / "lte" / f"{name}.sigmf-meta")
    cell = lte.find_cells(samples)[0]
    assert (cell.cell_id, cell.duplex, cell.ports, cell.resource_blocks) == (
        cell_id,
        duplex,
        2,
        100,
    )
    assert (cell.carrier_offset / 100, cell.clock_offset) == pytest.approx(
        (carrier / 100, ppm), abs=1
    )
    found = mibs(samples, cell, None)
    firsts = [(mib.frame_number - place) % 1024 for place, mib in enumerate(found) if mib]
    assert len(found) == 99 and len(firsts) >= least and len(set(firsts)) == 1
