"""The Hydra configs of the console commands."""
