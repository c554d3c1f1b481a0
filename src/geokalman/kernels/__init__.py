"""Compiled kernels: arrays in, arrays out, a status per series. Nothing here checks its input."""
