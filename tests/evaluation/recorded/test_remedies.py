import numpy as np
import pytest

RANDOM = np.random.default_rng(0)
# Too few packets for the reader to see that each has its own phase.
SHAPE = np.exp(-0.3j * np.arange(24)) + 0.5 * np.exp(-0.9j * np.arange(24))
PACKETS = SHAPE * np.exp(2j * np.pi * RANDOM.random((30, 1)))
NOISE = RANDOM.normal(size=(30, 48)).view(complex)


@pytest.mark.parametrize(
    ("values", "options", "advice"),
    [
        (np.stack([PACKETS.imag, PACKETS.real], -1), ["parts=imag_first"], "dB with align=true"),
        (
            NOISE[:, :3] @ np.exp(0.15j * np.outer([-1, 0.2, 1], range(40))),
            [],
            "dB with axes=[subcarrier,time]",
        ),
        (NOISE, [], "axes=[subcarrier,time] and with align=true, to no avail. If it holds rec"),
    ],
    ids=["align", "axes", "nothing"],
)
def test_the_warning_names_an_option_that_was_tried(command, values, options, advice):
    np.save("h.npy", values)
    status, text = command("estimator=ls", "data=h.npy", *options)
    assert status == 0 and advice in " ".join(text.split())


def test_a_doubt_is_printed_once_and_a_file_sink_is_tracked(command):
    np.fft.ifftshift(np.pad(SHAPE * np.ones((30, 1)), [(0, 0), (4, 4)]), -1).tofile("taps")
    status, text = command("estimator=ls", "data=taps", "datatype=cf64_le", "width=32")
    assert status == 0 and text.count("tones=fft") == 1
    assert np.load("out/estimate.npy").shape == (30, 32)
    assert "width=" in command("estimator=ls", "data=taps", "datatype=cf64_le")[1]
