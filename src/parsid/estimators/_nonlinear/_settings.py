"""The numbers that steer ``nonlinear``, each with its reason.

They were set on simulated plants, and on the training records of ``benchmarks/nonlinear.py``.
"""

# The data kept apart
BLOCKS = 20  # of the record; short enough to sample every regime, long enough to outlast the noise's memory
EVERY = 4  # one block in so many is kept apart
LEAST_SAMPLES = 60  # with fewer, each block kept apart is under three samples
SEARCH_SAMPLES = 12_000  # the search uses stretches of a longer record; the final fit uses all
STRETCH = 2_000  # samples in each, unless the slowest mode needs more
SETTLED = 10  # time constants in a stretch, so that its free initial state explains little of it
FEW_GAPS = 0.02  # of an input's samples, that may be missing without a warning
LONGEST_BRIDGE = 10  # a longer gap in an input splits the run, since no estimate of it can be trusted

# What a change must gain on the data kept apart
CHANCE_PRICE = 2.0  # for a parameter, over the number of independent errors, as in Akaike's criterion
PRICES = (0.003, 0.03)  # of the mean square error: less is not worth reading, and more is never chance
LEAST_GAIN = 0.03  # of it, for any change
CURVE_GAIN = 0.15  # of it, for one more curve, which is more to read than its parameters
EVIDENCE = 0.7  # standard errors; low, since a small step often leads to a large one
FINAL_GAIN = 0.05  # over the best linear model, or else the linear model is as useful
FINAL_EVIDENCE = 2.5  # standard errors over it: the search has had many tries, so luck must be ruled out
PLAIN_MARGIN = 0.25  # that an internal curve must gain over the plain forms, which are easier to read and use
PLAIN_EVIDENCE = 1.5  # standard errors, likewise
ENOUGH = 5e-6  # of the linear model's mean square error: what is left below it is not worth another curve
NEGLIGIBLE = 1e-9  # of an output's variance: errors under it are rounding and the solver's tolerance

# How far the search goes
MOST_STATES = 12  # a step's cost grows as the fourth power of the order
STATE_LIMIT = 40  # that a caller may ask for
MOST_CURVES = 6
MOST_THREADS = 8  # a round has few more candidates
SPARE_ORDERS = 1  # linear starts above the best order, whose extra states may carry a hidden nonlinearity
NEAR_BEST = 0.15  # linear starts within this share of the best error are as good: curves will dwarf it
LOW_ORDERS = 3  # below the best order, that are starts too
KNOTS = (3, 4, 5, 7, 10, 14, 20, 28, 40)  # each about 1.4 times the last, so that each gain shows
FIRST_KNOTS = 5  # enough for a saturation or a dead band on both sides
SAMPLES_PER_PARAMETER = 5
PROPOSALS = 4  # of each kind, that go from the convex step to a fit
MOST_RESTARTS = 150  # in all; a plant that is fast enough to need more does not add its errors up
RESTARTS = 10  # in a stretch at least, when a first curve is also sought by short simulations
RANDOM_DIRECTIONS = 8  # for z, beside those that the linear model suggests
ROUNDS = 24  # of growth; more than the states and curves can use
CHEAP = 60_000  # samples times the square of (order + 2), under which the search affords more starts
FAR = 5.0  # of the loss: a low order that trails by more lacks a state that no curve can replace
PROMISE = 0.2  # of its cost, that a proposal must gain to first order; the fit often gains more
HOPEFUL = 0.3  # of the leader's first gain, that a line must show to be grown
LOOK_AHEAD = 2  # changes that are followed though they do not pay yet: half a nonlinearity can do harm
LEAD = 0.2  # what each of them must gain on the fitted blocks, beyond its price
BEHIND = 0.5  # of the loss: a line that trails a smaller plant by more is given up
CLEAR = 3.0  # of the loss: a line that gains more has found the nonlinearity, and a costly search ends
ALIKE = 0.5  # of the loss: in a costly record, first curves that differ by less have found the same thing
SAME = 0.02  # of the errors' square: fits that differ by less are one
LINES = (2, 4)  # starts that are grown to the end, for a costly and for a cheap record

# Levenberg-Marquardt steps, and the share of the error that each must remove
HEAT_STEPS, TRIAL_STEPS, FINAL_STEPS = 12, 80, 400
TRIAL_TOL, FINAL_TOLS = 3e-4, (1e-4, 1e-3, 1e-2)
FINALISTS = 3  # of the candidates after the first steps, that are fitted to the end
FINALS = 3  # times that the next ones follow, if all of them turn unstable

# A stable plant's model must stay within this many deviations when the input is reversed or made larger
STRESS, RUNAWAY = 1.3, 30.0
WILD = 2.0  # how much further from the linear model, in mean square, a model may stray on the reversed input
WILD_PRICE = 1.0  # added to the loss for each factor of e beyond that

# A plant that does not settle is simulated in stretches
UNSETTLED_SHARE = 0.1  # of a run: long enough to show the dynamics, short enough for many forecasts
SETTLES = 3  # time constants within a run, that show a plant to settle
FOLLOWS = 0.2  # the most of the variance that a simulation may leave, if it is to show that
LINGERING = 0.25  # added to the loss of a settling plant's model that does not forget its start
SLACK = 0.7  # how much more than the linear model a change of state may grow in a stretch, as a logarithm
OPENING = 20  # the fewest samples that fix the initial state when final fits are compared
LENGTHENINGS = 4  # of the final fit's stretches, each by three, which reaches a whole run
GROWTH = 20.0  # the most that an unstable mode may grow in one

# Shares of the variance left unexplained that bring a warning
POOR = 0.3
NOISY_LOOP = 0.02  # under feedback the bias of the response is about as large as this share
