"""The weights that come with the package, and the reading of those from earlier versions."""

from importlib.resources import as_file, files

from torch import Tensor, nn

from torchchan.trackers.learned.checkpoints import read_checkpoint


def shipped_weights() -> dict[str, Tensor]:
    """The ``state_dict`` of the pretrained tracker."""
    with as_file(files(__package__).joinpath("hybrid.ckpt")) as path:
        return read_checkpoint(path)["state_dict"]


def upgrade_weights(_: nn.Module, weights: dict[str, Tensor], prefix: str, *__: object) -> None:
    """Before loading: weights from before the calibration network get the shipped one.

    Their stages also wrote three numbers for the variance, after the one for the noise.
    """
    old = weights.get(f"{prefix}stages.networks.0.write_scalars.bias")
    if old is None:
        return
    weights.pop(f"{prefix}stages.trained_rough", None)
    for name in [x for x in weights if x.startswith(f"{prefix}stages.") and "write_scalars" in x]:
        weights[name.replace("write_scalars", "write_noise")] = weights.pop(name)[:1].clone()
    for name, shipped in shipped_weights().items():
        if name.startswith("stages.calibration."):
            weights[prefix + name] = shipped.to(old)
