"""One short file for each command: read, analyse, report."""
