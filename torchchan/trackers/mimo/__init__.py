"""Stages around a tracker of single streams: for shared pilot cells, and for antenna arrays."""
