"""Every number that bears on a verdict, with what it rests on.

"Trials" are public records of fixed antennas, as they are and with known movements added. docs/verdict.md has the
rates that these values give there.
"""

from typing import NamedTuple

# --- What a kind of solution is known to do over minutes to hours


class SlowNoise(NamedTuple):
    """Standard deviations of one horizontal axis, in metres."""

    least: float  # the floor: no record of this kind is taken to be quieter
    usual: float  # beyond this, the record is not called still
    most: float  # the ceiling: what is beyond this is movement


FIXED = SlowNoise(0.002, 0.05, 0.3)  # the trials' quietest RTK records drift by 10 to 20 mm in ten minutes
FLOAT = SlowNoise(0.0065, 0.1, 1.0)  # float RTK and PPP, and RTK that often loses its fix
CODE = SlowNoise(0.15, 5.0, 30.0)  # solutions without carrier phase
HEIGHT = 2.0  # GNSS heights are this much worse
KINEMATIC_INTERVAL = 120.0  # seconds: the figures above are for single epochs, not for hourly or daily means
OFTEN_FLOAT = 0.2  # with more float epochs than this share, fixed RTK drifted like float in the trials
STATED_SHARE = 0.3  # of a file's own sigma is slow noise. It counts up to twice the noise that is seen
CONVERGED = 2.0  # a solution has converged once its sigma is under this many times its usual one
SETTLING = 6.0  # times as long as that took, the trials' PPP positions went on to settle
SETTLING_SHARES = (0.02, 0.27)  # of the record: the least and the most that is put down to settling
CONVERGING_SIZE = 2.0  # metres: a carrier-phase solution starts no further off
WRONG_FIX = 0.5  # metres: wrong ambiguities seldom put a position further off
NEW_GEOMETRY = 1.3  # a sigma that changes by this factor between two epochs shows a change of satellites
FROZEN_EPOCHS = 30  # no live receiver repeats a finely printed position so often
FINEST = 1e-7  # metres: a smaller change comes from the turn into local axes, and not from a reading
OUTAGE = 20.0  # usual intervals

# --- Blunders

ABRUPT = 8.0  # a change between two epochs of this many usual changes is a jump
OUTLIER = 5.0  # standard deviations. Gaussian noise passes this once in two million epochs
NOISY = 5.0  # a stretch with this many times the usual scatter is left out, unless its values are coherent
SHAKING = 3.0  # a stretch with this many times the usual scatter, and coherent values, is followed
COHERENT = 0.5  # the correlation of neighbouring values that tells shaking from bad noise
CONFIRMING = 3  # epochs must hold a new level at the end of a record. Fewer may be blunders

# --- The noise

FEWEST_EPOCHS = 15  # to fit the noise; with a noise that is given or stated, CONFIRMING epochs are enough
WHITE_TEST = 0.005  # the noise is white unless a test of its correlation fails at this level
SURELY_WHITE = 300  # so many epochs without any correlation are no ordinary GNSS solution, and get no floor
HIDDEN = 14.0  # n epochs can hide slow noise of this many standard deviations over n
UNSEEN = (
    0.93  # the variance of the noise that is slower than the record, over that of its block means (trials)
)
UNSEEN_ALONE = 2.0  # the same where no floor guards the test: then simulated slow noise passes in under 3 %
SHARED = (
    0.8  # the slow noise of an axis is at least this share of that of the other axes, in variance (trials)
)
SLOWEST = 0.2  # the longest correlation time that is fitted, as a share of the record
GROWTH = (
    20.0  # slow noise over the noise between neighbouring blocks: 4 for a random walk, up to 12 in the trials
)
SMOOTH = 12.0  # slow noise over the roughness of the block means that is a doubt: 6 for a random walk
WANDER = 6.0  # for data that are no GNSS solution: slow noise of so many times the scatter is a doubt
MOST_WANDER = 30.0  # and of so many times it is movement

# --- The test of movement

TAILS = 8.0  # the degrees of freedom of Student's t that match the tails of real coloured noise (trials)
ABRUPT_GAIN = (
    1.62  # an abrupt step gives its own time, so it needs less size than a shape that was sought (trials)
)
GROSS = 10.0  # a jump or an excursion of so many times all noise needs no further test; the trials reach 7
CYCLES = (
    (5.0, 0.5),
    (1.5, 0.9),
)  # with so many periods, one spectral line of this share of the variance is no noise
DAILY_STEP = (
    6.0  # standard deviations. Gaussian noise would need 5, but that of real stations has heavier tails
)
RELAXATION = (
    3.5  # standard deviations. One is sought only after a step, so there are few chances of a false one
)
DOUBT = 4.5  # a movement that misses the significance by less than this factor makes a record inconclusive
LIKELY = 0.1  # the chance below which a further shape is followed, on an axis that has moved
FOLLOWED = (
    3.0  # the estimate follows changes of this many standard deviations of the noise at their time scale
)

# --- The station of a total station. These rest on simulated sites, and on what the air is known to do

STATION_SHIFT, STATION_TILT = 0.01, 1.5e-4  # metres and radians (30"): what a pillar may do unseen
PRICES = {
    1: 16.0,
    2: 20.0,
    3: 24.0,
}  # the χ² that so many more unknowns must save: chance does once in 20,000
FURTHER_SHARE = 0.25  # of that price, for a further motion of a station that is known to move
RIVAL = 10.0  # an explanation that is worse by less χ² than this is not ruled out
STATION_MISFIT = 2.0  # a moved station must leave less than so many times the χ² that noise can
UNDETERMINED = 0.5  # a motion that keeps this share of its prior standard deviation is not determined
SETTLEMENT_SEEN = 0.001  # metres: sights that give a settlement less well than this mix it up with refraction
DAILY_AIR = (1.0, 1e-5)  # the swing of the refraction coefficient near the ground, and of the scale, in a day
LASTING_AIR = (0.3, 5e-6)  # their daily means stray by at least this much,
LASTING_SHARE = 0.6  # and by this share of that swing,
AIR_MEMORY = 10 * 86400.0  # over so many seconds
