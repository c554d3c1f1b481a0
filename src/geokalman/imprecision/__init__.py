"""Influence factors that are only known to be bounded, and how far they can move an estimate."""
