"""``sweep`` fused for the CPU, out of the filters' own lane steps."""
