"""``SionnaEstimator`` beside Sionna's own estimators."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from sionna import phy
from sionna.phy.channel import tr38901
from torch import Tensor

from benchmarks.measuring import Timing, duration, ratio, table, timed
from torchchan import HybridTracker, IMMTracker
from torchchan.sionna import SionnaEstimator

CARRIER, SPACING, TONES = 3.5e9, 30e3, 72


def _decibels(value: Tensor | float) -> float:
    return 10 * math.log10(value)


def _error(estimate: Tensor, channel: Tensor) -> Tensor:
    return (estimate - channel).abs().square().mean()


@dataclass(frozen=True)
class Use:
    """A way to call the estimator on PUSCH over TDL-C. The last ``scored`` slots count.

    Attributes:
        new: Each slot has new channels.
        every: One slot in so many is sent.
        skip: The estimator is told of the idle time.
        numbered: The pilots follow the slot's number.
        offsets: The factor on a slot's channels, from the batch size and the slot's number.
        dmrs: Fields of the DMRS configuration.
        users: So many, on the same port but each with its own scrambling.
        interference: The amplitude of white interference on each subcarrier, ``[tones]``.
        spur: The amplitude of a steady one on the middle subcarrier.
        model: Of the TDL.
        symbols: The first symbol and the number of symbols, with mapping type B.
        tracker: The class of one that makes the estimates in place of the default.
    """

    speed: float = 3.0
    spread: float = 300e-9
    snr: float = 20.0
    antennas: int = 2
    slots: int = 12
    scored: int = 2
    batch: int = 32
    new: bool = False
    every: int = 1
    skip: bool = False
    numbered: bool = False
    offsets: Callable[[int, int], Tensor] | None = None
    dmrs: tuple[tuple[str, object], ...] = ()
    ports: tuple[int, ...] = (0,)
    users: int = 1
    interference: Tensor | None = None
    spur: float = 0.0
    model: str = "C"
    symbols: tuple[int, int] | None = None
    tracker: type[HybridTracker | IMMTracker] | None = None

    def transmitter(self, slot: int) -> phy.nr.PUSCHTransmitter:
        configs = [phy.nr.PUSCHConfig() for _ in range(self.users)]
        for user, config in enumerate(configs):
            config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, TONES // 12
            config.carrier.slot_number, config.tb.mcs_index = slot, 24
            config.num_antenna_ports = config.num_layers = len(self.ports)
            if self.symbols:
                config.mapping_type, config.symbol_allocation = "B", list(self.symbols)
            config.dmrs.additional_position, config.dmrs.n_id = 1, 1 + 77 * user
            for name, value in self.dmrs:
                setattr(config.dmrs, name, value)
            config.dmrs.dmrs_port_set = [port + user for port in self.ports]
        return phy.nr.PUSCHTransmitter(configs)

    def channels(self, symbol_rate: float) -> Iterator[Tensor]:
        """Each ``[batch, 1, antennas, users, ports, symbols, tones]``."""
        streams = self.users * len(self.ports)
        tdl = tr38901.TDL(
            self.model, self.spread, CARRIER, min_speed=self.speed, num_rx_ant=self.antennas,
            num_tx_ant=streams,
        )  # fmt: skip
        frequencies = phy.channel.subcarrier_frequencies(TONES, SPACING)
        first, length = self.symbols or (0, 14)
        step = 0 if self.new else 14 * self.every
        for slot in range(self.slots):
            if self.new or not slot:
                gains, delays = tdl(self.batch, step * (self.slots - 1) + 14, symbol_rate)
            sent = gains[..., slot * step + first :][..., :length]
            h = phy.channel.cir_to_ofdm_channel(frequencies, sent, delays)
            h = h.view(self.batch, 1, self.antennas, self.users, -1, length, TONES)
            yield h * self.offsets(self.batch, slot) if self.offsets else h


def _random_phases(batch: int, slot: int, groups: int = 1) -> Tensor:
    angles = 2 * math.pi * torch.rand(batch, 1, 1, 1, 1, 1, groups)
    return torch.exp(1j * angles).repeat_interleave(TONES // groups, -1)


def _timing_advance(batch: int, slot: int) -> Tensor:
    """One step of 3GPP's command, 260 ns at 30 kHz, before the last slot but one."""
    return torch.exp(2j * math.pi * torch.arange(TONES) * SPACING * 260e-9 * (slot >= 10))


def _precoders(batch: int, slot: int) -> Tensor:
    return _random_phases(batch, slot, 3)


def _filter_edges(batch: int, slot: int) -> Tensor:
    """A gain that falls as a raised cosine over the outermost ten tones on each side."""
    inside = torch.arange(TONES).minimum(torch.arange(TONES).flip(0)) + 1
    return (math.pi / 2 * (inside / 10).clamp_max(1)).sin() ** 2


def _carrier_offset(batch: int, slot: int) -> Tensor:
    return torch.exp(2j * math.pi * 0.02 * (14 * slot + torch.arange(14)))[:, None]


_COVERED = {"ports": (0, 1), "antennas": 4, "snr": 30.0, "slots": 6, "scored": 1, "batch": 16}
USES = {
    "Consecutive slots": Use(),
    "New channels at each call, 3 m/s": Use(new=True, slots=3),
    "New channels at each call, 30 m/s": Use(new=True, slots=3, speed=30.0),
    "Numbered slots": Use(numbered=True),
    "A random phase in each slot": Use(offsets=_random_phases),
    "A timing advance": Use(offsets=_timing_advance),
    "New precoders on groups of two blocks in each slot": Use(offsets=_precoders, slots=3),
    "One slot in five at 30 m/s, with `skip`": Use(speed=30.0, every=5, skip=True, slots=6),
    "The same without `skip`": Use(speed=30.0, every=5, slots=6),
    "Mapping type B, symbols 4 to 13, with `skip`": Use(symbols=(4, 10), skip=True),
    "One DMRS symbol, new channels": Use(dmrs=(("additional_position", 0),), new=True, slots=3),
    "DMRS type 2 at 100 ns, first slot": Use(
        dmrs=(("config_type", 2),), spread=100e-9, slots=1, scored=1
    ),
    "Two ports under a cover code, 300 ns": Use(**_COVERED),
    "Two ports under a cover code, 1000 ns": Use(**_COVERED, spread=1e-6),
    "Two ports under a cover code in time, 300 ns": Use(
        **{**_COVERED, "ports": (0, 4)}, dmrs=(("length", 2),)
    ),
    "Two users with different scrambling in one CDM group, 300 ns": Use(
        **{**_COVERED, "ports": (0,)}, users=2, numbered=True
    ),
    "A spur as strong as one tone": Use(spur=1.0),
    "An interferer as strong as the signal on one block": Use(
        interference=(torch.arange(TONES) // 12 == 2).float()
    ),
    "One DMRS symbol, new channels on TDL-D at 10 m/s": Use(
        dmrs=(("additional_position", 0),), new=True, slots=3, model="D", speed=10.0
    ),
    "A spur 15 dB below one tone": Use(spur=0.178),
    "A filter that cuts ten tones at each edge, 30 dB": Use(
        offsets=_filter_edges, snr=30.0, slots=3
    ),
    "A jump of phase inside a resource block": Use(
        offsets=lambda batch, slot: torch.where(torch.arange(TONES) < 30, 1, 1j), slots=3
    ),
    "One double DMRS, new channels at 15 m/s": Use(
        dmrs=(("length", 2), ("additional_position", 0)), new=True, slots=3, speed=15.0
    ),
    "Two ports on one double DMRS, and a carrier offset of 0.02 cycles per symbol": Use(
        **{**_COVERED, "ports": (0, 4)},
        dmrs=(("length", 2), ("additional_position", 0)),
        offsets=_carrier_offset,
    ),
    "`HybridTracker`, consecutive slots": Use(tracker=HybridTracker),
    "`HybridTracker`, new channels": Use(tracker=HybridTracker, new=True, slots=3),
    "`HybridTracker`, new precoders": Use(tracker=HybridTracker, offsets=_precoders, slots=3),
    "`IMMTracker`, new precoders": Use(tracker=IMMTracker, offsets=_precoders, slots=3),
}


@torch.no_grad()
def _pusch_row(use: Use) -> list[str]:
    transmitter, noise = use.transmitter(0), torch.tensor(10 ** (-use.snr / 10))
    tracker = use.tracker and use.tracker(smooth=True, antenna_axes=1)
    estimator = SionnaEstimator(transmitter.resource_grid, tracker)
    errors, plain_errors, stated, failures = [], [], [], ([], [])
    for slot, h in enumerate(use.channels(1 / transmitter.resource_grid.ofdm_symbol_duration)):
        if use.numbered:
            transmitter = use.transmitter(slot)
            estimator.set_resource_grid(transmitter.resource_grid)
        x, bits = transmitter(use.batch)
        y = phy.channel.ApplyOFDMChannel()(x, h, noise)
        y[..., TONES // 2] += use.spur
        if use.interference is not None:
            y += use.interference * torch.randn_like(y)
        h_hat, err_var = estimator(y, noise)
        if slot >= use.slots - use.scored:
            dmrs = dict(use.dmrs)
            plain = phy.nr.PUSCHLSChannelEstimator(
                transmitter.resource_grid, dmrs.get("length", 1),
                dmrs.get("additional_position", 1), 2, interpolation_type="lin",
            )  # fmt: skip
            errors.append((h_hat - h).abs().square().flatten(1).mean(1))
            plain_errors.append(_error(plain(y, noise)[0], h))
            stated.append(err_var.mean())
            for chosen, found in zip((estimator, plain), failures, strict=True):
                decoded = phy.nr.PUSCHReceiver(transmitter, channel_estimator=chosen)(y, noise)
                found.append((decoded != bits).any(-1).flatten())
        if use.skip:
            estimator.skip(14 * use.every - h.shape[-2])
    error = torch.cat(errors)
    values = error.mean(), error.max(), sum(stated) / use.scored, sum(plain_errors) / use.scored
    counts = (f"{int(torch.cat(found).sum())} / {len(torch.cat(found))}" for found in failures)
    return [*(f"{_decibels(value):.1f}" for value in values), *counts]


def pusch() -> None:
    """SionnaEstimator on PUSCH at MCS 24, never reset, beside Sionna's LS-linear"""
    rows = []
    for seed, (name, use) in enumerate(USES.items()):
        phy.config.seed = seed
        torch.manual_seed(seed)
        rows.append([name, *_pusch_row(use)])
    header = ["Use", "NMSE (dB)", "Worst link", "`err_var`", "LS", "Block errors", "With LS"]
    table(header, rows)


def sionna() -> None:
    """A slot beside Sionna's LMMSE estimator with the true covariances, at batch 128"""
    phy.config.seed, batch, learning, rows = 0, 128, 14, []
    kronecker = phy.ofdm.ResourceGrid(
        14, TONES, SPACING, cyclic_prefix_length=6,
        pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11],
    )  # fmt: skip
    grids = [("PUSCH", Use().transmitter(0).resource_grid, 2), ("Every tone", kronecker, 1)]
    for (name, grid, antennas), (speed, snr) in itertools.product(grids, ((3.0, 20), (60.0, 10))):
        noise, period = torch.tensor(10 ** (-snr / 10)), grid.ofdm_symbol_duration
        covariances = (
            phy.ofdm.tdl_time_cov_mat("C", speed, CARRIER, period, 14),
            phy.ofdm.tdl_freq_cov_mat("C", SPACING, TONES, 300e-9),
        )
        if grid is kronecker:
            theirs = phy.ofdm.LMMSEChannelEstimator(grid, *covariances, order="f-t")
        else:
            theirs = phy.nr.PUSCHLMMSEChannelEstimator(grid, 1, 1, 2, *covariances, order="f-t")
        data = phy.mapping.QAMSource(2)([batch, 1, 1, grid.num_data_symbols])
        x = phy.ofdm.ResourceGridMapper(grid)(data)
        use = Use(speed=speed, antennas=antennas, batch=batch, slots=learning + 1)
        ours = SionnaEstimator(grid)
        for slot, h in enumerate(use.channels(1 / period)):
            y = phy.channel.ApplyOFDMChannel()(x, h, noise)
            if slot < learning:
                ours(y, noise)
        # A repeated slot is estimated again from the memory before it.
        warm = timed(lambda ours=ours, y=y, noise=noise: ours(y, noise), budget=0)
        cold = timed(lambda grid=grid, y=y, noise=noise: SionnaEstimator(grid)(y, noise), budget=0)
        theirs(y[:1], noise)
        start = time.process_time()
        result = theirs(y, noise)
        peer = Timing(time.process_time() - start, 0.0, result)
        rows.append(
            [name, antennas, f"{speed:g}, {snr}"]
            + [f"{_decibels(_error(run.result[0], h)):.1f}" for run in (peer, cold, warm)]
            + [duration(peer.seconds)]
            + [
                f"{duration(run.seconds)}, {ratio(peer.seconds / run.seconds)}"
                for run in (cold, warm)
            ]
        )
    errors = ["Sionna's NMSE (dB)", "Cold", f"After {learning} slots"]
    times = ["Sionna's time", "Cold, and lead", f"After {learning} slots, and lead"]
    table(["Pilots", "Antennas", "m/s, SNR (dB)", *errors, *times], rows)


def _bench_drops(grid: phy.ofdm.ResourceGrid, calls: int) -> list[Tensor]:
    """New UMi drops for each call, ``[4, 1, 16, 4, 1, symbols, tones]``."""
    carrier, speed = 2.6e9, 3 / 3.6
    model = tr38901.UMi(
        carrier, "low", tr38901.Antenna("single", "V", "omni", carrier),
        tr38901.AntennaArray(4, 4, "single", "V", "38.901", carrier), "uplink",
        enable_pathloss=False, enable_shadow_fading=False, spec_version="19.2",
    )  # fmt: skip
    generate, drops = phy.channel.GenerateOFDMChannel(model, grid), []
    for _ in range(calls):
        topology = phy.channel.gen_single_sector_topology(
            4, 4, "umi", min_ut_velocity=speed, max_ut_velocity=speed
        )
        model.set_topology(*topology)
        drops.append(generate(4))
    return drops


class _SampleLMMSE:
    """The LMMSE estimator under the product of sample covariances in space, time and frequency.

    It solves in one step what Sionna's approximates in three, one axis after another. Sionna's
    would take hours on the full grid, so ``lmmse`` compares the two on a narrow one.
    """

    def __init__(self, grid: phy.ofdm.ResourceGrid, drops: list[Tensor]) -> None:
        self.pilots = phy.ofdm.ResourceGridMapper(grid)(
            torch.zeros(1, 4, 1, grid.num_data_symbols, dtype=torch.complex64)
        )[0, :, 0]
        sums = [0, 0, 0]
        for h, axis in itertools.product(drops, range(3)):
            rows = h.movedim((2, 5, 6)[axis], 0).flatten(1)
            sums[axis] += (rows @ rows.mH).cdouble() / rows.shape[1] / len(drops)
        self.power = sums[0].diagonal().real.mean()
        self.covariances = [part / self.power for part in sums]

    def __call__(self, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        estimates, variances = [], []
        for pilots in self.pilots:
            symbols, tones = ((pilots != 0).any(axis).nonzero()[:, 0] for axis in (1, 0))
            sent, seen, vectors, crossed = pilots[symbols][:, tones], [], [], []
            for covariance, at in zip(self.covariances, (slice(None), symbols, tones), strict=True):
                power, modes = torch.linalg.eigh(covariance[at][:, at])
                seen, vectors = [*seen, power.clamp_min(0)], [*vectors, modes]
                crossed.append(covariance[:, at] @ modes)
            level = noise / sent.abs().square().mean()
            gain = self.power / (self.power * torch.einsum("a,t,k->atk", *seen) + level)
            cells = (y[:, 0][:, :, symbols][..., tones] / sent).cdouble()
            inner = torch.einsum("batk,ax,ty,kz->bxyz", cells, *(v.conj() for v in vectors)) * gain
            estimates.append(torch.einsum("bxyz,ax,ty,kz->batk", inner, *crossed))
            explained = torch.einsum("xyz,ax,ty,kz->atk", gain, *(c.abs() ** 2 for c in crossed))
            own = torch.einsum("a,t,k->atk", *(c.diagonal().real for c in self.covariances))
            variances.append(self.power * (own - explained).clamp_min(0))
        h_hat = torch.stack(estimates, 2)[:, None, :, :, None].cfloat()
        return h_hat, torch.stack(variances, 1)[:, :, None].float().expand(h_hat.shape)


def _bench_grid(tones: int) -> phy.ofdm.ResourceGrid:
    return phy.ofdm.ResourceGrid(
        14, tones, 15e3, num_tx=4, cyclic_prefix_length=round(tones * 44 / 624),
        pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11],
    )  # fmt: skip


def lmmse() -> None:
    """The leaderboard's LMMSE beside Sionna's with the same covariances, on 48 tones"""
    phy.config.seed, grid, rows = 2, _bench_grid(48), []
    ours, drops = _SampleLMMSE(grid, _bench_drops(grid, 16)), torch.cat(_bench_drops(grid, 2))
    space, *others = ((part * ours.power).cfloat() for part in ours.covariances)
    orders = "t-f-s", "f-t-s", "s-f-t", "f-t"
    theirs = [phy.ofdm.LMMSEChannelEstimator(grid, *others, space, order) for order in orders]
    for ebno in (-10.0, 0.0, 10.0):
        noise = phy.utils.ebnodb2no(ebno, 4, 0.6, grid)
        data = phy.mapping.QAMSource(4)([len(drops), 4, 1, grid.num_data_symbols])
        y = phy.channel.ApplyOFDMChannel()(phy.ofdm.ResourceGridMapper(grid)(data), drops, noise)
        errors = (
            _error(each(y, noise)[0], drops) / _error(0 * drops, drops) for each in (ours, *theirs)
        )
        rows.append([f"{ebno:g}", *(f"{_decibels(error):.1f}" for error in errors)])
    table(["Eb/N0 (dB)", "Exact LMMSE", *(f"Sionna's, `{order}`" for order in orders)], rows)


def leaderboard(calls: int = 8, decoded: int = 2) -> None:
    """The scenario of NVIDIA's Sionna Bench, on drops of our own"""
    phy.config.seed, bits_per_symbol, rate = 1, 4, 0.6
    grid = _bench_grid(624)
    estimators = {
        "LS-linear": phy.ofdm.LSChannelEstimator(grid, interpolation_type="lin"),
        "Exact LMMSE": _SampleLMMSE(grid, _bench_drops(grid, 16)),
        "`SionnaEstimator`": SionnaEstimator(grid),
    }
    blocks = 3
    length = grid.num_data_symbols * bits_per_symbol // blocks
    encoder = phy.fec.ldpc.LDPC5GEncoder(round(rate * length), length, bits_per_symbol)
    decoder, mapper = (
        phy.fec.ldpc.LDPC5GDecoder(encoder),
        phy.mapping.Mapper("qam", bits_per_symbol),
    )
    detector = phy.ofdm.LinearDetector(
        "lmmse", "bit", "maxlog", grid, phy.mimo.StreamManagement(torch.ones(1, 4).numpy(), 1),
        "qam", bits_per_symbol,
    )  # fmt: skip
    drops, rows = _bench_drops(grid, calls), []
    for ebno in (-10.0, 0.0, 10.0):
        noise = phy.utils.ebnodb2no(ebno, bits_per_symbol, rate, grid)
        totals = {name: torch.zeros(4) for name in estimators}
        for call, h in enumerate(drops):
            bits = phy.mapping.BinarySource()([4, 4, 1, blocks, encoder.k])
            x = phy.ofdm.ResourceGridMapper(grid)(mapper(encoder(bits).flatten(-2)))
            y = phy.channel.ApplyOFDMChannel()(x, h, noise)
            for name, estimator in estimators.items():
                start = time.process_time()
                h_hat, err_var = estimator(y, noise)
                seconds, failed = time.process_time() - start, 0
                if call < decoded:
                    llr = detector(y, h_hat, err_var, noise).unflatten(-1, (blocks, -1))
                    failed = (decoder(llr) != bits).any(-1).sum()
                totals[name] += torch.tensor([_error(h_hat, h), err_var.mean(), failed, seconds])
        power = sum(h.abs().square().mean() for h in drops)
        for name, (error, stated, failed, seconds) in totals.items():
            values = error / power, totals["LS-linear"][0] / error, stated / error
            decibels = (f"{_decibels(value):.1f}" for value in values)
            count = f"{int(failed)} / {decoded * bits.shape[:-1].numel()}"
            rows.append([f"{ebno:g}", name, *decibels, count, duration(seconds / calls)])
    errors = ["NMSE (dB)", "Lead over LS (dB)", "`err_var` over error (dB)"]
    table(["Eb/N0 (dB)", "Estimator", *errors, "Block errors", "A call"], rows)
