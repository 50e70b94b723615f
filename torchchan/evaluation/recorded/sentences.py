"""The findings on a recording, in a line each."""

from collections.abc import Iterator

from torchchan.evaluation.recorded.findings import Band, Findings
from torchchan.recordings import Recording
from torchchan.reporting.results import Row

LISTED_JUMPS = 8
LISTED_BANDS = 4
FREQUENT_JUMPS = 0.1


def sentences(row: Row, findings: Findings) -> Iterator[str]:
    """A line for each finding of the tracker whose ``row`` this is; none for what it ignores."""
    if row["noise_variance"] is not None:
        snr = "" if row["snr"] is None else f", an SNR of {row['snr']:.1f} dB"
        yield f"Noise variance found: {row['noise_variance']:.3g}{snr}"
    if row["doppler"] is not None:
        hertz = "" if row["doppler_hz"] is None else f", or {row['doppler_hz']:.3g} Hz"
        yield f"Doppler found: {row['doppler']:.3g} of the symbol rate{hertz}"
    if (carrier := row["carrier_offset"]) is not None:
        hertz = "" if (hz := row["carrier_offset_hz"]) is None else f", or {hz:+.4g} Hz"
        spread = _spread(findings, "carrier_offset")
        yield f"CFO found: {carrier:+.3g} of the symbol rate{hertz}{spread}"
    if row["clock_offset"] is not None:
        yield _clock(row, findings.recording) + _spread(findings, "clock_offset")
    if (jumps := findings.jumps()) is not None:
        yield f"Jumps of gain, phase or timing found: {_jumps(jumps, findings.symbols)}"
    if findings.noise is not None:
        yield f"Interference found:{_bands(findings.noise.bands())}"


def _spread(findings: Findings, name: str) -> str:
    offsets = findings.offsets(name)
    low, high = (f"{end:+.3g}" for end in offsets.aminmax())
    return (
        ""
        if low == high
        else f"\n  The {len(offsets):,} antennas or items range from {low} to {high}."
    )


def _clock(row: Row, recording: Recording) -> str:
    clock = row["clock_offset"]
    if clock == 0:
        return "Clock offset found: none"
    drift = f"{clock:+.3g} of the FFT length a symbol"
    if row["clock_ppm"] is not None:
        divisor = f"1 + prefix / FFT size = {1 + (recording.prefix_ratio or 0):.4g}"
        return (
            f"Clock offset found: {row['clock_ppm']:+.3g} ppm\n"
            f"  That is a drift of {drift}, divided by {divisor}."
        )
    line = f"Clock offset found: a drift of {drift}"
    if recording.align:
        return line  # Packets are timed one by one, so no prefix ties their drift to the clock.
    return (
        f"{line}\n  That is {1e6 * clock:+.3g} ppm divided by 1 + prefix / FFT size; "
        "give prefix_ratio= to have it worked out."
    )


def _jumps(jumps: list[int], symbols: int) -> str:
    if not jumps:
        return "none"
    listed = ", ".join(map(str, jumps[:LISTED_JUMPS]))
    if len(jumps) <= LISTED_JUMPS:
        return f"at symbol{'s' * (len(jumps) > 1)} {listed}"
    count, share = f"at {len(jumps):,} of {symbols:,} symbols", len(jumps) / symbols
    return f"{count} ({share:.0%})" if share >= FREQUENT_JUMPS else f"{count}, first at {listed}"


def _bands(bands: list[Band]) -> str:
    if not bands:
        return " none"
    by_power = sorted(bands, key=lambda band: -band.share * 10 ** (band.level / 10))
    lines = [
        f"{_place(band)}: {band.level:.0f} dB over the noise floor in {band.share:.0%} of symbols"
        for band in sorted(by_power[:LISTED_BANDS], key=lambda band: band.first)
    ]
    if len(bands) > LISTED_BANDS:
        lines.append(f"and {len(bands) - LISTED_BANDS} weaker, listed in results.json")
    return "".join(f"\n  {line}" for line in lines)


def _place(band: Band) -> str:
    if band.first == band.last:
        return f"Subcarrier {band.first}"
    return f"Subcarriers {band.first} to {band.last}"
