"""The random streams that one generation's key gives, for `kernels.random.substream`.

An algorithm numbers its own streams below 100.
"""

MODEL_FIT = 100
BOUND_REDRAW = 101
DISCRETE_MUTATION = 102
OBJECTIVE_NOISE = 103
SHARED_NOISE = 104
REEVALUATION = 105
FIT_ERRORS = 106
RESTART = 110
PROPOSAL = 111
WARM_START = 112
