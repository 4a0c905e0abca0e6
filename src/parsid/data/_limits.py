"""Sizes past which parsid refuses at once instead of running out of memory or time."""

MAX_CHANNELS = 128
"""Inputs plus outputs of one ``Data``."""

MAX_ORDER = 100
"""States that an estimator may be asked for; dead time is not counted."""

MAX_BLOCK_ROWS = 500

MAX_HANKEL_ROWS = 3000
"""Block rows times channels, the side of the square matrices that subspace methods factor."""

MAX_DELAY = 1000
"""Samples of dead time over all inputs; each is a state."""
