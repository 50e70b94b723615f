"""The filter of long runs."""
