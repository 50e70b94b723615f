"""``HybridTracker``: learned statistics, an LMMSE solve and a trained IMM, in PyTorch alone."""
