"""The learning curve, and the lines printed at the end of a training."""

from pathlib import Path

from rich.console import Console

from torchchan.reporting.style import INK, figure
from torchchan.reporting.tables import new_table
from torchchan.training.checkpointing import Check

_HEADINGS = {
    "validation_loss": "Loss",
    "nmse": "NMSE (dB)",
    "prediction_error": "Prediction error (dB)",
}
_UNITS = {
    "error": "NMSE (dB)",
    "likelihood": "Negative log-likelihood (nats a cell)",
    "bits": "Cross-entropy (bits a bit)",
    "prediction": "Negative log-likelihood (nats a pilot)",
}


def draw_curve(path: Path, label: str, loss: str, history: list[Check], best: Check) -> None:
    with figure(path, 7, 4) as canvas:
        axes = canvas.subplots()
        untrained, *later = history
        for key, name in (("validation_loss", "Validation"), ("training_loss", "Training")):
            checks = [check for check in later if key in check]
            axes.plot([x["step"] for x in checks], [x[key] for x in checks], "o-", label=name)
        axes.axhline(untrained["validation_loss"], color=INK, linestyle=":", label="Untrained")
        axes.plot(best["step"], best["validation_loss"], "*", color=INK, ms=14, label="best.ckpt")
        axes.set(title=f"Training of {label}", xlabel="Step", ylabel=_UNITS[loss])
        axes.legend()


def print_summary(console: Console, history: list[Check], best: Check) -> None:
    table, keys = new_table(), [key for key in _HEADINGS if key in best]
    table.add_column("On the validation data")
    for key in keys:
        table.add_column(_HEADINGS[key], justify="right")
    # A second check before the first step follows the start that is fitted in closed form.
    fitted = [("Fitted start", check) for check in history[1:2] if check["step"] == 0]
    lines = ("Untrained", history[0]), *fitted, (f"Best, at step {best['step']}", best)
    for name, check in lines:
        table.add_row(name, *(f"{check[key]:.{3 if key == keys[0] else 2}f}" for key in keys))
    console.print(table)
    if best is history[0]:
        console.print("Training gained nothing, so best.ckpt holds the untrained tracker.")
    elif best["step"] == 0:
        console.print("No step gained on the fitted start, so best.ckpt holds that.")
