"""Statistics that every layer uses: robust scale, sampling intervals, and the maximiser."""
