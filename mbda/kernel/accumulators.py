"""The sums that a leg reports for each chunk, by their place. The amplitude in each sector follows them.

They are plain integers, since older versions of Numba cannot index with an enumeration.
"""

ENTERING = 0  # amplitude at the start of the leg
OPENED = 1  # after the opening half of the potential step
OFFERED = 2  # before absorption, over all steps
SURVIVED = 3  # after absorption, over all steps
CLOSING = 4  # before the closing half of the potential step
AMPLITUDE = 5  # at the end of the leg
MAGNITUDE = 6  # the same without signs
OVERLAP = 7  # with the trial function
LOCAL_ENERGY = 8  # overlap with H times the trial function
IMPORTANCE_SQUARED = 9
NEGATIVE_RATES = 10
UNGUIDED = 11  # walkers that have amplitude but no importance, as the trial function is zero
UNDEFINED = 12  # tiles that met a potential that is NaN or infinite

STORED_NAMES = (
    "entering",
    "opened",
    "offered",
    "survived",
    "closing",
    "amplitude",
    "magnitude",
    "overlap",
    "local_energy",
    "importance_squared",
    "negative_rates",
    "unguided",
    "undefined",
)
ACCUMULATORS = len(STORED_NAMES)
