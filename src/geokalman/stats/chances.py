"""Two-sided tests of a size against its standard deviation, where the largest of several is taken."""

import math

from scipy.special import ndtr, ndtri, stdtr, stdtrit


def chance(ratio: float, places: float = 1.0, freedom: float = math.inf) -> float:
    """That noise gives a size of this many standard deviations in one of so many places, by Student's t."""
    tail = ndtr(-abs(ratio)) if math.isinf(freedom) else stdtr(freedom, -abs(ratio))
    return min(1.0, 2 * places * float(tail))


def needed_ratio(significance: float, places: float = 1.0, freedom: float = math.inf) -> float:
    """The size, in standard deviations, that has this chance."""
    tail = significance / (2 * places)
    return float(-(ndtri(tail) if math.isinf(freedom) else stdtrit(freedom, tail)))
