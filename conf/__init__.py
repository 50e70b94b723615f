"""The Hydra configs of the console commands."""

from omegaconf import OmegaConf

# A launcher replaces its workers' resolvers with the parent's, so this one has to exist as soon
# as the parent reads a config.
OmegaConf.register_new_resolver("share", lambda count, part: int(count * part), replace=True)
