"""Batched LMMSE estimation of whole slots, with statistics and memory chosen by evidence."""
