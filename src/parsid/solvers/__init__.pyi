from ._atomic import atomic_least_squares as atomic_least_squares
from ._chain import chain_admm as chain_admm
from ._low_rank_sdp import low_rank_sdp as low_rank_sdp
from ._mpc._l1_control import l1_control as l1_control
from ._nuclear._denoise import nuclear_denoise as nuclear_denoise
from ._nuclear._n2sid import n2sid_predictor as n2sid_predictor
from ._result import SolverResult as SolverResult
from ._result import Status as Status
