"""Every number that decides a monitor's status, with what it rests on.

A "window" is twice the longest blunder and one epoch: by default a minute, but at least 7 epochs. "Trials" are
public records of fixed antennas, as they are and with known movements added. docs/monitoring.md has their rates.
"""

# --- Raising and clearing

MARGIN = 2.0  # standard deviations of an epoch's noise. Real noise is slow, so a level is little better than an epoch
MOST_MARGIN = 0.25  # of the limit: however large the noise, the margin does not become a second limit
MORE_THAN_NOISE = 4.0  # standard deviations from the zero: the test is made at every epoch, for years
LONG = 5  # windows. In the trials, noise that reached the limit was back inside it sooner
WELL_INSIDE = 0.8  # of the limit: the rest is room for noise, so that a point at its limit does not flap
CALM = 3  # windows well inside the limit clear it: a dip of the noise is mostly over sooner
CALM_EPOCHS = 35  # but no fewer epochs. In the trials, PPP heights at 30 s dipped for a quarter of an hour
LONG_INSIDE = 20  # windows that are only just inside the limit clear as well

# --- The noise

STRETCH_EPOCHS = 60  # that are sampled from a stretch. They give its noise to 15 %
STRETCHES = 9  # the noise is the median of the latest quiet ones, so four disturbed ones change nothing
QUIET = 2.0  # standard deviations between the halves of a stretch. A step in its middle gives 2.7 or more
ASTRAY = 5.0  # standard deviations: a start of the learning that is further from the zero is named

# --- Faults

LOST = 600.0  # seconds without a usable epoch, but two windows or more. RTK mostly fixes again sooner
RECENT_ROWS = 40  # over which the dropped rows are counted
MANY_DROPPED = 0.25  # of those: a noisy line garbles a few per cent
FEW_DROPPED = 0.1  # of those: the fault clears below this
NO_CONNECTION = 10.0  # seconds: a receiver that only restarts its port is back sooner
ROTATION_SHOWN = 600.0  # seconds for which rows that a rotation lost stay a fault, so that a check sees it
