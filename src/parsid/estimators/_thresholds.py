"""Every number that steers ``screen`` and ``identify``, with its reason.

Scores are in units of -2 log likelihood, in which a parameter costs log(samples). Variances are shares of an
output's own.
"""

# Screening

SPIKE_WIDTH = 3
"""Samples. Anything longer is a level, which a plant or an operator can make."""
SPIKE_SIZE = 5.0
"""Times the usual change between neighbouring samples: eight standard deviations of white noise."""
WILD_INPUT = 1.5
"""Times the range of the other samples. Inputs jump on purpose, so only a value outside it is suspect."""
WILD_START = 10.0
"""The same for an output's first samples, where an initial state can be large."""
UNEXPLAINED = 0.3
"""A suspect is a fault if a regression on the inputs leaves this share of it."""
SHORTEST_FREEZE = 12
"""Equal samples in a row. A coarse sensor repeats itself for shorter than that while the signal moves."""
FAULT_SIZE = 5.0
"""Standard deviations of the one-step error, which chance does not reach in a million samples."""
MOST_MASKED = 0.5
"""Of an output. If more looks broken, that is how the signal is."""
SCREEN_LAGS = 6
"""Enough for a regression to follow a PID controller with a filter, or the main dynamics of a plant."""
TIGHT_LOOP = 0.05
"""The share of the input's surprises that the outputs leave unexplained when a controller sets it:
rounding."""
INTEGRAL_ACTION = 0.01
"""The sum of a law's coefficients on the input, over their size. For a controller that integrates it is 0."""
NO_MEMORY, EXACT_LAW = 0.9, 0.003
"""Shares of the input that its own past leaves unexplained, and of that, what a controller's law does. An
integrating controller gives the input a memory, and reads the very samples that were logged."""
OPENING = 5.0
"""Standard deviations of the record's second half, by which a response that began before it stands out."""
SHORTEST_REST = 8
"""Samples before a step. Fewer cannot show that the plant was moving, so it is taken to have been at rest."""
RESTLESS = 0.05
"""Of the output's range. A smaller movement before the step is drift, which the filter allows for."""
SAME_LEVEL, MOSTLY_HELD = 0.01, 0.9
"""An input that changes by under this share of its range, in this share of its samples, is held across
gaps."""
FEW_GAPS, MANY_GAPS = 0.02, 0.25
"""Shares of the samples. Straight lines bridge a few; beyond many, the atomic norm, which needs none,
joins in."""

# Proposing

SHORTEST_FOR_LAGS = 20
"""Samples. A shorter run has too few for a dead time, two lags and a filter."""
SLOW_PART = 0.02
"""Of the record's length. The scan for lags is repeated without whatever is slower than this."""
LATE = 4.0
"""The score that a dead time must gain each time it grows by a factor e."""
TAIL = 6.0
"""Times the main lag: where the search for a slow tail starts."""
SETTLING_LAG = 0.1
"""Of the record's length. A lag of this size settles in half of it, and so shows a load change as one."""
LONG_LAG = 0.5
"""Of the record's length. A slower mode does not settle in it, and is also tried as an integrator."""
ALIKE = 1.1
"""Modes whose speeds differ by less than this factor are dropped together."""
NEARLY_WHOLE = 0.25
"""Samples. A dead time this far under a whole number is rounded up; a state makes up for the rest."""
PROCESS_NOISE = (1e-2, 1.0, 1e2, 1e4)
"""Variances at the input over that at the output, whose Kalman gains are the starts for K."""
WORTH_AVERAGING = 3
"""Oversampling from which the subspace methods also run on means of blocks."""

# Cost

CONTEST_SAMPLES = 6000
"""Longer records are searched on averages or on their liveliest stretches; the winner is fitted to all."""
YARDSTICK_SAMPLES = 100_000
YARDSTICK_LAGS = 100
YARDSTICK_COLUMNS = 640
"""Lags times channels. The yardstick's time grows with the square of this."""
SAMPLES_PER_COLUMN = 4
"""With fewer, the yardstick fits the noise."""
FIRST_ORDERS = 10
"""Every order up to this is proposed by the first method."""
SHORT_RECORD = 500
"""Samples. In a longer record without gaps the subspace methods need no help from the nuclear norm."""
SPARE_ORDERS = 2
"""Later methods go only this far, a pair of poles, above the best order of the first."""
HIGHER_ORDERS = (12, 14, 16, 18, 20, 24, 28, 32, 40, 48, 56, 64, 80, 100)
"""The yardstick is reduced to these in turn, for as long as that pays."""
PATIENCE = 3
"""Orders in a row that may fail to pay. Close modes pay only once all of them are in."""
MOST_PATHS = 16
"""Inputs times outputs up to which each path gets lags and a dead time of its own."""
REALISATION_WORK = 3e8
"""Multiplications in one least-squares fit of B, beyond which only the yardstick proposes models."""
STEP_WORK = 2e9
"""Multiplications in one Levenberg-Marquardt step, under a second. Larger models stay as they were
proposed."""
BUDGET = 2e10
"""Multiplications for all the trials together, and again for the winner, so that every search ends soon."""
LARGEST_WITH_BANDS = 40
"""States. The covariance has the fourth power of the order as its number of entries."""
COVARIANCE_WORK = 6e10
"""Multiplications in a step, beyond which a model gets no covariance."""
LARGEST_JACOBIAN = 2e7
"""Numbers held at once to widen the bands for drift."""
SHORTLIST = 2
"""Orders that are fitted, of those proposed."""
TRIAL_STEPS, FINAL_STEPS = 10, 100
"""A trial only has to show which model is ahead."""
START_TOL, TRIAL_TOL, FINAL_TOL = 5.0, 1.0, 0.05
"""Falls of the score at which a descent stops. 1 is one standard error of a parameter; a start needs less."""

# Comparing

FLOOR = 1e-10
"""Errors below this variance are no reason for another state."""
DECISIVE = 10.0
"""A difference of scores that counts as very strong evidence."""
FAR_BEHIND = 1.5
"""Times the best variance of the innovations. If two lags leave more, a third will not make up for it."""
CREEP, CREEP_PRICE = 0.35, 0.1
"""Such a mode is more likely drift if it adds less than this share to the step response by the record's end.
It then costs this much per sample."""
OUT_OF_REACH = 0.1
"""Per sample. A model this far behind the best is not worth more work."""
DEAD_TIME = 4.0
"""The price of having a dead time, which is two standard errors."""
SLOWEST_LAG = 10.0
"""Record lengths. A slower lag cannot be told from an integrator."""
EVENT_EVIDENCE = 25.0
"""Five standard errors: a drift or a load change is sought at every sample, so some match by chance."""
MOST_EVENTS = 3
"""On one output. More of them are a random disturbance, which is the filter's job."""
EVENTS_LEAVE = 0.25
"""They are taken out only if they leave less than this share of the errors' variance, as a misfit would
not."""
FEW_STRETCHES = 15
"""A disturbance with fewer independent stretches in the record does not average out, and needs its filter."""
ABOUT_AS_WELL, FAR_WORSE = 1.3, 2.0
"""Ratios of simulation errors. The subspace estimators' score allows for drift, and can forgive a far
worse one."""
WORTH_A_STATE = 0.02
"""The share of the error that a state of an approximation, or beyond FIRST_ORDERS, must remove."""
LONGEST_MEMORY = 1000
"""Lags of the autocorrelation by which those stretches are counted."""
OVERFIT = 2.0
"""For each parameter, what a fit must gain over a regularised proposal to do better on new data (Akaike)."""
CAP_BINDS = 2.0
"""A warning says so if more states than are allowed would divide the error variance by this."""

# Doubting

RIVAL = 10.0
"""Models whose score is this close to the best are not ruled out."""
SLIGHT_MISFIT = 0.01
"""Lags that leave less than this much more in simulation have the plant's main behaviour."""
SMALL_MISFIT = 0.05
"""A disturbance of less variance may as well be the model's own misfit, so the plain simulation fit is a
rival."""
RAMP = 0.1
"""Of the record's length, over which an integrator's step response is judged."""
REACH = 1.5
"""The bands are widened until a rival lies this many standard errors from the winner."""
LARGEST_DRIFT = 0.2
"""Standard deviations of the output, over a step test: about 5% of the step."""
BEYOND_RECORD = 2.0
"""Record lengths over which step responses are compared at most. The data says nothing about later."""
UNSETTLED = 0.15
"""Of the step response. A 95% band wider than this on either side gets a warning."""
POOR, POOR_SERIES = 0.5, 0.9
"""The variance left unexplained that gets a warning: by simulation, and by prediction without inputs."""
BEND = 0.4
"""Of the gain. A static curve whose slope changes by more over the input's range gets a warning."""
BEND_EVIDENCE = 36.0
"""Six standard errors, since the test also responds to other faults of the model."""
