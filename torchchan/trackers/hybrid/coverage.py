"""What a window's pilots can resolve, from their places alone."""

import torch
from torch import Tensor

from torchchan.trackers.hybrid.algebra import typical_gap
from torchchan.trackers.hybrid.spectra import SUB_BINS


class Coverage:
    """Counts and spacings of the pilots, and the priors that settle their aliases.

    Args:
        present: 1 where the pilots are and else 0, ``[items, A, S, tones]``.
        times: Of the symbols, ``[items, S]``.
        delays: ``[J]``.
        dopplers: ``[lines]``.

    Attributes:
        count: The pilots of each cell, summed over the antennas, ``[items, S, tones]``.
        pilots: Their number, ``[items]``.
        symbols: How many symbols have pilots, ``[items]``.
        used: Which those are, boolean ``[items, S]``.
        time_spread: The variance of the pilots' times, ``[items]``.
        tone_gap: From one tone that has pilots to the next, ``[items]``.
        symbol_tone_gap: The same within a typical symbol.
        unaliased: From 1 for the delays to prefer to 0 for their aliases, ``[items, J]``.
        doppler_prior: A log spectrum, ``[items, lines]``.
        places: For the networks, of each resolution cell and of each line.
        facts: For the networks, ``[items, 10]``.
    """

    def __init__(self, present: Tensor, times: Tensor, delays: Tensor, dopplers: Tensor) -> None:
        antennas, tones = present.shape[1], present.shape[-1]
        self.count = present.sum(1)
        per_symbol, per_tone = self.count.sum(-1), self.count.sum(-2)
        self.pilots, used = per_symbol.sum(-1), per_symbol > 0
        self.symbols = used.to(delays).sum(-1)
        breadth = (per_tone > 0).to(delays).sum(-1) + 0.1
        tone = torch.arange(tones, device=delays.device).to(delays)
        self.tone_gap = tone_gap = typical_gap(per_tone > 0, tone, 4)
        # Staggered pilots lie further apart within a symbol than over the window.
        filled = (self.pilots + 0.1) / (antennas * breadth * self.symbols + 0.1)
        self.symbol_tone_gap = tone_gap / filled
        first = torch.where(used, times, times[:, -1:]).amin(-1, keepdim=True)
        elapsed = (times - first).to(delays)
        span = (elapsed * used).amax(-1) + 1
        self.used, shares = used, per_symbol / self.pilots.clamp_min(1)[:, None]
        offset = elapsed - (shares * elapsed).sum(-1, keepdim=True)
        self.time_spread = (shares * offset.square()).sum(-1)
        symbol_gap = typical_gap(used, elapsed, 1)

        def within_span(delays: Tensor, gap: Tensor) -> Tensor:
            # From −1/8 to 7/8 of the span that a comb with this gap tells apart.
            return torch.sigmoid(60 * (0.5 - (delays * gap[:, None] - 0.375).abs()))

        self.unaliased = within_span(delays, tone_gap)
        turn = dopplers * symbol_gap[:, None]
        self.doppler_prior = (
            -(dopplers / 0.04).square().log1p() - (turn / 0.35).square().pow(3).log1p()
        )
        middle = slice(SUB_BINS // 2, None, SUB_BINS)
        cell = delays[middle]
        delay_places = [
            (cell * tones).asinh() / 2,
            (cell * 50).asinh() / 2,
            (cell * tone_gap[:, None]).tanh(),
            self.unaliased[:, middle],
            within_span(cell, self.symbol_tone_gap),
        ]
        cycles = 3 * dopplers.abs() * span[:, None]
        doppler_places = [
            ((dopplers.abs() * 300).asinh() / 2 - 1).expand_as(turn),
            (cycles + (cycles.square() + 1).sqrt()).log() / 2,
            (2 * turn.abs()).tanh(),
            (-cycles.square().clamp_max(30)).exp(),
        ]
        self.places = (
            torch.stack(torch.broadcast_tensors(*delay_places), -1),
            torch.stack(doppler_places, 1),
        )
        sizes = [self.pilots / 100, breadth / 30, self.symbols / 4, span / 10, symbol_gap, tone_gap]
        uneven = (per_symbol.amax(-1) * self.symbols + 0.1) / (self.pilots + 0.1)
        sizes += [filled, uneven, torch.full_like(span, antennas)]
        logs = (torch.stack(sizes, -1) + 0.01).log() / 2
        self.facts = torch.cat([logs, (self.symbols < 1.5).to(delays)[:, None]], -1)
