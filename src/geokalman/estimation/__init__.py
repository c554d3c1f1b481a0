"""Filtering, smoothing, fitting and testing."""
