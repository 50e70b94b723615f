import math

import pytest
import torch

from torchchan import HybridTracker, IMMTracker
from torchchan.channels import tdl_channel
from torchchan.ofdm import Link

phy = pytest.importorskip("sionna.phy")
SionnaEstimator = pytest.importorskip("torchchan.sionna").SionnaEstimator


@pytest.fixture(autouse=True)
def seeded():
    phy.config.seed = 3


def slots(grid, batch, count, speed, rx=1, tx=1):
    tdl = phy.channel.tr38901.TDL(
        "C", 300e-9, 3.5e9, min_speed=speed, max_speed=speed, num_rx_ant=rx, num_tx_ant=tx
    )
    paths = tdl(batch, grid.num_ofdm_symbols * count, 1 / grid.ofdm_symbol_duration)
    frequencies = phy.channel.subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing)
    return phy.channel.cir_to_ofdm_channel(frequencies, *paths).split(grid.num_ofdm_symbols, -2)


def resource_grid(size=72, prefix=6, **options):
    return phy.ofdm.ResourceGrid(
        14,
        size,
        30e3,
        cyclic_prefix_length=prefix,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[2, 11],
        **options,
    )


def transmit(grid, batch):
    shape = [batch, grid.num_tx, grid.num_streams_per_tx, grid.num_data_symbols]
    return phy.ofdm.ResourceGridMapper(grid)(phy.mapping.QAMSource(2)(shape))


def decibels(values):
    return 10 * math.log10(values.detach().mean())


@pytest.mark.parametrize(("speed", "noise"), [(3.0, 0.1), (60.0, 0.01)])
def test_it_beats_sionnas_lmmse_with_true_covariances(speed, noise):
    grid = resource_grid()
    ours = SionnaEstimator(grid)
    theirs = phy.ofdm.LMMSEChannelEstimator(
        grid,
        phy.ofdm.tdl_time_cov_mat("C", speed, 3.5e9, grid.ofdm_symbol_duration, 14),
        phy.ofdm.tdl_freq_cov_mat("C", 30e3, 72, 300e-9),
        order="f-t",
    )
    for h in slots(grid, 16, 6, speed):
        y = phy.channel.ApplyOFDMChannel()(transmit(grid, 16), h, noise)
        h_hat, _ = ours(y, noise)
    reference, _ = theirs(y, torch.tensor(noise))
    assert decibels((h_hat - h).abs() ** 2) < decibels((reference - h).abs() ** 2) - 1


def test_streams_guards_and_dc_have_sionnas_layout_and_reset_forgets():
    grid = resource_grid(76, num_streams_per_tx=2, num_guard_carriers=(5, 6), dc_null=True)
    estimator, inputs, outputs = SionnaEstimator(grid), [], []
    for h in slots(grid, 3, 6, 10.0, rx=4, tx=2):
        inputs.append(phy.channel.ApplyOFDMChannel()(transmit(grid, 3), h, 0.01))
        outputs.append(estimator(inputs[-1], torch.full((3,), 0.01)))
    h_hat, err_var = outputs[-1]
    assert h_hat.shape == err_var.shape == (3, 1, 4, 1, 2, 14, 64)
    error = decibels((h_hat - phy.ofdm.RemoveNulledSubcarriers(grid)(h)).abs() ** 2)
    assert error < -26
    assert abs(decibels(err_var) - error) < 2
    assert estimator(inputs[0][:1], 0.01)[0].shape == (1, *h_hat.shape[1:])
    estimator.reset()
    torch.testing.assert_close(estimator(inputs[0], 0.01), outputs[0])


def receive(grid, h, noise=0.01):
    return phy.channel.ApplyOFDMChannel()(transmit(grid, len(h)), h, noise)


@pytest.mark.parametrize("tracker", [None, IMMTracker, HybridTracker])
def test_new_channels_phases_and_idle_time_need_no_reset(tracker):
    grid = resource_grid(24)
    estimator = SionnaEstimator(grid, tracker and tracker(smooth=True, antenna_axes=1))
    errors = []
    for first, turn in ((slots(grid, 4, 5, 3.0, rx=2), 1j), (slots(grid, 4, 1, 3.0, rx=2), 1)):
        for number, h in enumerate(first[::2]):
            h_hat, err_var = estimator(receive(grid, h * turn**number), 0.01)
            estimator.skip(14)
            errors.append(decibels((h_hat - h * turn**number).abs() ** 2))
            assert abs(decibels(err_var) - errors[-1]) < (3 if tracker is None else 8)
    assert max(errors) < -24
    assert errors[2] < errors[0] - 0.5


def test_new_channels_from_the_old_directions_do_not_pass_for_the_old_channels():
    array, transmitter = (
        phy.channel.tr38901.AntennaArray,
        phy.nr.PUSCHTransmitter(phy.nr.PUSCHConfig()),
    )
    handset, mast = (
        array(1, 1, "single", "V", "omni", 2.6e9),
        array(1, 4, "dual", "cross", "38.901", 2.6e9),
    )
    cdl = phy.channel.tr38901.CDL("D", 100e-9, 2.6e9, handset, mast, "uplink", min_speed=5.0)
    grid = transmitter.resource_grid
    channel = phy.channel.OFDMChannel(cdl, grid, normalize_channel=True, return_channel=True)
    estimator = SionnaEstimator(grid)
    for _ in range(4):
        y, h = channel(transmit(grid, 8), 0.01)
        h_hat, err_var = estimator(y, 0.01)
    error = decibels((h_hat - h).abs() ** 2)
    assert error < -27
    assert abs(decibels(err_var) - error) < 3


def test_a_tracker_gets_cells_that_are_cleared_of_the_other_port():
    config = phy.nr.PUSCHConfig()
    config.num_antenna_ports = config.num_layers = 2
    config.dmrs.additional_position, config.dmrs.dmrs_port_set = 1, [0, 1]
    grid = phy.nr.PUSCHTransmitter(config).resource_grid
    (h,) = slots(grid, 2, 1, 3.0, rx=2, tx=2)
    estimator = SionnaEstimator(grid, HybridTracker(smooth=True, antenna_axes=1))
    assert decibels((estimator(receive(grid, h, 0.001), 0.001)[0] - h).abs() ** 2) < -33


def test_precoding_groups_begin_at_the_first_subcarrier_in_use():
    grid = resource_grid(68, num_guard_carriers=(5, 3))
    (h,) = slots(grid, 8, 1, 3.0)
    h = h * 1j ** ((torch.arange(68) - 5) // 24)
    h_hat, _ = SionnaEstimator(grid)(receive(grid, h), 0.01)
    assert decibels((h_hat - h[..., 5:-3]).abs() ** 2) < -28
    # This tracker takes no other width, so it cannot get the groups, and its variance shows that.
    estimator = SionnaEstimator(grid, HybridTracker(smooth=True, antenna_axes=1, tones=range(68)))
    h_hat, err_var = estimator(receive(grid, h), 0.01)
    assert abs(decibels(err_var) - decibels((h_hat - h[..., 5:-3]).abs() ** 2)) < 3


@pytest.mark.parametrize("tracker", [IMMTracker, HybridTracker])
def test_a_tracker_follows_steady_and_new_precoders_as_well_as_the_default(tracker):
    grid = resource_grid(68, num_guard_carriers=(5, 3))
    default = SionnaEstimator(grid)
    estimator = SionnaEstimator(grid, tracker(smooth=True, antenna_axes=1))
    # The first group is half of one, as when an allocation starts at an odd resource block.
    group = (torch.arange(68) + 7) // 24
    for h, turn in zip(slots(grid, 4, 3, 3.0, rx=2), (1j, 1j, -1), strict=True):
        h = h * turn**group
        y = receive(grid, h)
        (h_hat, err_var), reference = estimator(y, 0.01), default(y, 0.01)[0]
        error, least = (decibels((x - h[..., 5:-3]).abs() ** 2) for x in (h_hat, reference))
        assert error < min(least + 1.5, -28)
        assert abs(decibels(err_var) - error) < 3


def test_new_pilots_keep_the_memory_and_a_repeated_slot_counts_once():
    grid = resource_grid()
    estimator, stated = SionnaEstimator(grid), []
    for h in slots(grid, 4, 4, 3.0):
        grid = resource_grid()
        estimator.set_resource_grid(grid)
        y = receive(grid, h)
        y[..., 2, 5] = math.nan
        h_hat, err_var = estimator(y, 0.01)
        torch.testing.assert_close(estimator(y, 0.01), (h_hat, err_var))
        stated.append(decibels(err_var))
    assert decibels((h_hat - h).abs() ** 2) < -30
    assert stated[-1] < stated[0] - 2


@pytest.mark.parametrize(("blocks", "more_symbols", "noise"), [(6, 1, 1e-3), (4, 0, 1e-2)])
def test_in_the_time_domain_it_beats_least_squares_and_states_its_error(
    blocks, more_symbols, noise
):
    """Sionna's sinc pulse bends the channel at the band's edges, and overruns so short a prefix."""
    config = phy.nr.PUSCHConfig()
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, blocks
    config.dmrs.additional_position = more_symbols
    transmitter = phy.nr.PUSCHTransmitter(config, output_domain="time")
    grid = transmitter.resource_grid
    tdl = phy.channel.tr38901.TDL("B", 100e-9, 3.5e9, min_speed=1.0, num_rx_ant=2)
    channel = phy.channel.TimeChannel(
        tdl, grid.bandwidth, grid.num_time_samples, l_min=-6, l_max=8, return_channel=True
    )
    samples, taps = channel(transmitter(16)[0], torch.tensor(noise))
    y = phy.ofdm.OFDMDemodulator(grid.fft_size, -6, grid.cyclic_prefix_length)(samples)
    h = phy.channel.time_to_ofdm_channel(taps, grid, -6)
    h_hat, err_var = SionnaEstimator(grid)(y, noise)
    plain = phy.nr.PUSCHLSChannelEstimator(grid, 1, more_symbols, 2, interpolation_type="lin")
    error = decibels((h_hat - h).abs() ** 2)
    assert error < decibels((plain(y, torch.tensor(noise))[0] - h).abs() ** 2) - 1
    assert abs(decibels(err_var) - error) < 4


def test_it_is_a_sionna_block_with_gradients_and_noise_for_each_antenna():
    grid = resource_grid(24)
    estimator = SionnaEstimator(grid, precision="double", device="cpu")
    assert isinstance(estimator, phy.ofdm.BaseChannelEstimator)
    (h,) = slots(grid, 8, 1, 3.0, rx=2)
    noise = torch.tensor([0.001, 0.1]).expand(8, 1, 2)
    y = receive(grid, h, noise).requires_grad_()
    h_hat, err_var = estimator(y, noise)
    assert (h_hat.dtype, err_var.dtype) == (torch.complex128, torch.float64)
    for antenna in (0, 1):
        error = decibels((h_hat - h).detach()[:, :, antenna].abs() ** 2)
        assert error < decibels(noise[:, :, antenna]) - 4
        assert abs(decibels(err_var[:, :, antenna]) - error) < 3
    h_hat.real.sum().backward()
    assert (y.grad[..., 2, :] != 0).all()
    assert (y.grad[..., 3, :] == 0).all()
    assert estimator(y[:0], 0.01)[0].shape == (0, *h_hat.shape[1:])


def test_bad_input_is_named_and_leaves_the_memory_alone():
    grid = resource_grid(24)
    estimator = SionnaEstimator(grid, array=(1, 2))
    first, second = (receive(grid, h) for h in slots(grid, 2, 2, 3.0, rx=2))
    estimator(first, 0.01)
    for call, message in [
        (lambda: estimator(second[..., :20], 0.01), "y must be"),
        (lambda: estimator(second.real, 0.01), "y must be complex"),
        (lambda: estimator(second[:, :, :1], 0.01), "has 2 antennas, but there are 1"),
        (lambda: estimator(second, -1.0), "no must not be negative"),
        (lambda: estimator(second, torch.ones(3)), "no must have the first axes"),
        (lambda: estimator.skip(-1), "symbols must be at least 0"),
        (lambda: estimator.set_resource_grid(None), "must be Sionna's ResourceGrid"),
        (lambda: estimator.set_resource_grid(phy.ofdm.ResourceGrid(14, 24, 30e3)), "pilots"),
        (lambda: SionnaEstimator(grid, array=4), r"array must be \(rows, columns\)"),
        (lambda: SionnaEstimator(grid, IMMTracker), "tracker must be a tracker"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    undisturbed = SionnaEstimator(grid, array=(1, 2))
    undisturbed(first, 0.01)
    torch.testing.assert_close(estimator(second, 0.01), undisturbed(second, 0.01))


@pytest.mark.parametrize(
    ("ports", "config_type", "length"),
    [([0], 1, 1), ([0, 1], 1, 1), ([0, 1], 2, 1), ([0, 4], 1, 2)],
)
def test_pusch_blocks_pass_their_crc_and_the_estimate_beats_least_squares(
    ports, config_type, length
):
    config = phy.nr.PUSCHConfig()
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, 6
    config.num_antenna_ports = config.num_layers = len(ports)
    config.dmrs.config_type, config.dmrs.length = config_type, length
    config.dmrs.additional_position, config.dmrs.dmrs_port_set = 1, ports
    transmitter = phy.nr.PUSCHTransmitter(config)
    grid = transmitter.resource_grid
    estimator = SionnaEstimator(grid)
    receiver = phy.nr.PUSCHReceiver(
        transmitter, channel_estimator=estimator, return_tb_crc_status=True
    )
    *earlier, last = slots(grid, 4, 5, 10.0, rx=4, tx=len(ports))
    for h in earlier:
        x, bits = transmitter(4)
        decoded, passed = receiver(phy.channel.ApplyOFDMChannel()(x, h, 0.03), 0.03)
    assert passed.all()
    assert torch.equal(decoded, bits)
    y = phy.channel.ApplyOFDMChannel()(x, last, 0.03)
    plain = phy.nr.PUSCHLSChannelEstimator(grid, length, 1, 2, interpolation_type="lin")
    ours, theirs = ((e(y, torch.tensor(0.03))[0] - last).abs() ** 2 for e in (estimator, plain))
    assert decibels(ours) < decibels(theirs) - 3


@pytest.mark.parametrize("model", "ABCDE")
def test_our_tdl_has_sionnas_correlations_in_frequency_and_time(model):
    grid, speed = resource_grid(prefix=16), 100.0
    tdl = phy.channel.tr38901.TDL(model, 300e-9, 3.5e9, min_speed=speed, max_speed=speed)
    paths = tdl(1500, 14, 1 / grid.ofdm_symbol_duration)
    frequencies = phy.channel.subcarrier_frequencies(72, 30e3)
    theirs = phy.channel.cir_to_ofdm_channel(frequencies, *paths).view(-1, 14, 72)
    channel = tdl_channel(
        model, 300e-9, speed=speed, carrier_frequency=3.5e9, subcarrier_spacing=30e3,
        subcarriers=72, prefix=16,
    )  # fmt: skip
    ours = Link(72, 16)(channel, 1500, 14, torch.Generator().manual_seed(0)).channel
    torch.testing.assert_close(
        channel.powers.sort().values.float(), tdl.mean_powers.real.sort().values, atol=1e-3, rtol=0
    )
    ours, theirs = ((h * h[:, :1, :1].conj()).mean(0) for h in (ours, theirs))
    assert (ours - theirs).abs().max() < 0.12
