# The LTE downlink, with its cell-specific reference signals. With data=, it receives a capture, and
# only cell_id and resource_blocks count.
_target_: torchchan.standards.lte.LTELink
cell_id: null            # in a capture, the strongest cell; in a simulation, 0
resource_blocks: null    # as many as the capture holds, or as are customary for the FFT size
subcarriers: 128         # the FFT size: 128 for 1.4 MHz, up to 2048 for 20 MHz
prefix: ${share:${link.subcarriers},0.0703125}
tdd_configuration: null  # 0 to 6; null is FDD
dwpts: 10                # with TDD, the downlink symbols of a special subframe
streams: 1               # antenna ports: 1, 2 or 4
antennas: 1
constellation: qpsk
snr: ${snr}
per_bit: false
domain: frequency
ici_reach: 0
double: false
impairments: {}
