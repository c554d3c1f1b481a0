"""The files of total stations."""
