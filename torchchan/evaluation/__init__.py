"""The Monte-Carlo loop with its metrics and bounds."""
