"""Total stations: geometry, reductions, cycles, the datum and the site filter."""
