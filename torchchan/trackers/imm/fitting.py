"""From the items' latest pilots to their next model."""

from collections.abc import Iterable

import numpy as np
import torch

from torchchan.models.bank import LEVELS_DB, mode_prior
from torchchan.statistics.statistics import Pilots, Told, learn
from torchchan.trackers.imm.blas import one_thread
from torchchan.trackers.imm.history import History
from torchchan.trackers.imm.model import Model


@one_thread()
def fit(
    items: np.ndarray,
    windows: Iterable[Pilots],
    history: History,
    old: Model,
    tones: np.ndarray,
    told: Told,
) -> Model:
    """The model of ``items`` from the window of each. ``history`` keeps the paths found.

    Args:
        items: Indices into the other arguments, ``[some]``.
        windows: The pilots of those items.
        history: Of all items.
        old: The model of all items.
        tones: The subcarrier index of each column, ``[items, tones]``.
        told: What the user knows.
    """
    fits, gaps, shifts = [], [], old.shift.numpy(force=True)[items]
    for place, (item, pilots) in enumerate(zip(items, windows, strict=True)):
        gap = history.gap(item)
        found = learn(pilots, tones[item], history.profile(item), shifts[place] * gap, told)
        history.keep(item, found.profile)
        if found.shift != shifts[place] * gap:
            shifts[place] = found.shift / gap
        fits.append(found)
        gaps.append(gap)

    rank = np.array([len(found.power) for found in fits], np.int64)
    noise = np.array([found.noise for found in fits], float)
    basis = np.zeros((len(fits), tones.shape[1], rank.max()), complex)
    power = np.ones((len(fits), rank.max()))
    for place, found in enumerate(fits):
        basis[place, :, : rank[place]], power[place, : rank[place]] = found.basis, found.power
    snr_db = 10 * np.log10(power / (noise * gaps)[:, None])
    level = np.abs(snr_db[..., None] - LEVELS_DB.numpy()).argmin(-1)
    fields = (
        basis,
        np.stack([found.weight for found in fits]),
        np.stack([found.residue for found in fits]),
        power,
        level * (np.arange(rank.max()) < rank[:, None]),
        rank,
        noise,
        shifts,
        np.stack([mode_prior(gap, told.doppler).numpy() for gap in gaps]),
    )
    return Model(*(torch.from_numpy(field).to(old.power.device) for field in fields))
