"""The Monte-Carlo loop with its metrics, bounds and reports."""
