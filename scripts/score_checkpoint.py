"""Score a checkpoint beside the untrained IMMTracker on the later part of a file.

python scripts/score_checkpoint.py run/best.ckpt FILE --skip 0.5
"""

import argparse
import json
from typing import Any

import torchchan
from torchchan.evaluation.recorded.scores import tracker_row
from torchchan.evaluation.recorded.tracking import Tracking
from torchchan.recordings import read


def score(checkpoint: str, file: str, skip: float, **options: Any) -> None:
    recording = read(file, **options)
    untrained = torchchan.IMMTracker(antenna_axes=recording.antenna_axes, align=recording.align)
    for label, tracker in (("IMMTracker", untrained), ("Trained", torchchan.load(checkpoint))):
        scores = Tracking(tracker).run(recording, keep=False)[1]
        scores.first = int(skip * scores.symbols)
        row = tracker_row(label, "", scores, None)
        keys = [key for key in ("nmse", "prediction_error", "data_error") if row[key] is not None]
        print(f"{label:11}", *(f"{key} {row[key]:.2f} dB" for key in keys), sep="  ")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("file")
    parser.add_argument("--skip", type=float, default=0.0, help="share of symbols left unscored")
    parser.add_argument("--options", type=json.loads, default={}, help="the reader's, as JSON")
    given = parser.parse_args()
    score(given.checkpoint, given.file, given.skip, **given.options)
