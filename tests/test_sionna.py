import math

import pytest
import torch

from torchchan.channels import tdl_channel
from torchchan.ofdm import Link
from torchchan.sionna import SionnaEstimator

phy = pytest.importorskip("sionna.phy")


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
    return 10 * math.log10(values.mean())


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
    for h in slots(grid, 16, 21, speed):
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
    with pytest.raises(ValueError, match="reset"):
        estimator(inputs[0][:1], 0.01)
    estimator.reset()
    torch.testing.assert_close(estimator(inputs[0], 0.01), outputs[0])
    with pytest.raises(ValueError, match="y must be"):
        estimator(inputs[0][..., :70], 0.01)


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
