"""The constants of FlowMG's scalar form, each with its reason. Costs are in products of the matrix with a vector."""

from math import inf
from typing import NamedTuple

# Weights for the rows (scaling.py)

SAMPLED_ROWS = 300  # enough to tell a sound scaling from an arbitrary one, at no cost
IMBALANCE = 0.02  # of a row's absolute sum: a column's sum that differs by less leaves the flow's direction clear
SOURCE_SHARE = 0.5  # of a row's own sum, which may be added to that: a time step's mass matrix need not conserve
LOPSIDED, MOST_LOPSIDED = 30, 0.03  # a column this many times its row or less, in this share of rows, is a scaling
UNUSUAL = 1e6  # a diagonal this far from the median may belong to a value or penalty row
VALUE_ROW = 1e-9  # a row whose other entries add up to less of its diagonal only fixes a value
EXTREME = 1e12  # other diagonals are brought within this factor of the median, for single precision's sake

# Undoing a scaling of the rows (balancing.py)

TELLING = 1e-3  # a coupling above this share of its diagonal is no rounding, and tells the ratio of two weights
MOSTLY_PAIRED = 0.8  # the share of those whose mirror image must be negative too; value rows have none
MISFIT = 1e-2  # the relative asymmetry that may be left; the chained rounding of single precision is far below it
WIDEST_WEIGHTS = 1e12  # a wider range is no contrast of materials, but the exponential that hides a uniform flow
BALANCE_SWEEPS = 10  # of Jacobi's method, which leave neighbours' weights within about 3% of the truth
BALANCE_DAMPING = 0.6  # undamped, the weights of a structured grid alternate for ever
LEEWAY = 3  # the most that they change a weight by; near an outflow the sums cannot be made equal
STREAMLINE_SWEEPS = 20  # of the transposed smoother; each carries the balance some way round a vortex
STREAMLINE_LEEWAY = 10  # the most that they change a weight by; the diagonal varies so much between slow and fast flow
DRAINED = 0.25  # the share of weights at their least, from which the flow is open and those sweeps do harm

# The order (domain.py)

READY = 0.1  # a node may go with this share of its inflow unvisited, which SUPG's small back couplings need
CONVECTIVE = 0.3  # inflow over diagonal, above which a row counts as convective: a cell Péclet number of about 2
ANCHORED = 0.25  # a row's sum over its diagonal, above which an error dies on the spot, and order does not matter
MOSTLY = 0.98  # the share of the sampled rows that must be so; the probe then checks the others
STRETCHES = 4  # of such an order, which are swept side by side, since a row waits 20 cycles for the one before
TRIANGULAR = 0.02  # of the diagonal: with less on one side of it, the numbering follows the flow already
NULL_SUM = 1e-13  # a row's sum below this share of its diagonal is rounding

# The smoother (smoothing.py)


class Factors(NamedTuple):
    """How to factor. Convective rows and those of stretched cells keep fill, and convective rows get the shift.

    What a row drops would change its sum. A sum that falls makes an error grow as it is swept downstream, so the
    pivot always gets at least the sum of all that was dropped.
    """

    drop: float  # fill above this share of the diagonal is kept, up to the row's own length
    compensation: float  # the share of each positive entry dropped that goes to the pivot
    relaxation: float = 0.0  # and of each negative one: that speeds a lone factorisation up, and spoils a smoother
    shift: float = 0.0  # the share by which the diagonal grows, which damps an error that goes round a vortex
    everywhere: bool = False  # whether every row counts as convective
    line: float = 0.35  # a row with a coupling above this share of its diagonal lies in a stretched cell


NO_FILL = Factors(inf, 0.4)  # where errors die on the spot, fill costs more than the one iteration that it saves
NEARLY_EXACT = Factors(inf, 0.9, relaxation=0.9)  # a nearly triangular matrix has little fill, which is all alike
THROUGH_FLOW = Factors(0.01, 0.6, relaxation=0.6)  # the fill is small there, and carries an error twice as far
FINEST = Factors(0.025, 0.4)  # where the order has cycles, less than 2.5% would double the entries
CUT_VORTEX = FINEST._replace(shift=0.02)  # an error would pass from rank to rank round a vortex, undamped
COARSE_OPEN = Factors(inf, 1.0, shift=0.05)  # Galerkin matrices are less dominant, and wide enough without fill
COARSE_CLOSED = Factors(0.05, 1.0, shift=0.05)  # on closed streamlines that fill saves a quarter of the iterations
# Added in turn while the smoother diverges, and whether in every row: in stretched cells even 5% spoils the smoother,
# and central differences need up to 50%.
SHIFTS = ((0.05, False), (0.2, False), (0.2, True), (0.6, True))
SHARPER_BETWEEN = (100_000, 1_000_000)  # unknowns over which a through-flow's drop falls, as the root of their number
HEAVY, MOST_HEAVY = 1e4, 0.2  # rows this much larger than the median get a step of their own, if at most this share
TANGLED = 0.1  # the share of a coarse level's nodes forced into the order, above which its streamlines are closed

NOISE = 0.5  # of the probe, beside a constant error of 1
DIVERGED = 3  # the size of the probe's error that shows divergence; a sound smoother's may swell by half for a while
MOST_RISES, MOST_PROBES = 3, 7  # so does a change that has grown this often, within so many sweeps
RESTLESS = 0.15  # a second change above this size asks for a third sweep; a sound smoother's is 0.05 to 0.12
POCKET = 1000  # nodes that may keep their error: the Krylov method clears so many in about 25 iterations
POCKET_SHARE = 0.02  # and at most this share of a small matrix
FADING = 0.5  # a rate of decay below this share of the first is diffusion's, which will go on falling
BRISK = 0.3  # unless it is still above this
AT_ONCE = 4  # a forecast of fewer sweeps is believed after the first
MOST_SWEEPS = 36  # to flush the error out of a convective flow, where coarse levels double the cost and gain little
MOST_MIXED_SWEEPS = 4  # where diffusion rules a region, whose error goes on falling slowly after the flush
MOST_ORDERLY_SWEEPS = 48  # on a through-flow, where sweeps need no Krylov method between them and cost half
MORE_SWEEPS = (2.1, 7, 14, 24, 36)  # from each, an application takes two more sweeps, and GMRES about 10 iterations

# Coarse levels (aggregation.py, level.py)

STRENGTH = 0.3  # of a row's strongest coupling; above the quarter that stretched bilinear cells have diagonally
DOMINANCE = 0.2  # a row whose other entries add up to less of its diagonal needs no coarse level
PROLONGATOR_DAMPING = 1.55  # of its one Jacobi step; theory has 4/3, but with four weights a row this saves 5%
CUTOFF = 0.1  # a weight below this share of its row's largest is dropped; 0.2 costs a quarter more iterations
THINNING = 0.025  # coarse entries below this share go to the diagonal; in 3D 0.04 costs an iteration, and 0.08 many
WIDE_ROWS = 16  # entries from which that is done; the narrower rows of 2D gain less than it costs
LEAST_COARSENING = 1.5  # a level that is not this much smaller costs more than it gains
REPLICATED_UNKNOWNS = 2000  # unknowns up to which every rank takes the whole of a coarse level, to spare the messages
MOST_EXACT = 20_000  # unknowns of a coarse level that is solved directly because its smoother diverges
MANY_RANKS = 4  # from which a cycle takes one more sweep, since an error crosses one rank's border in each
STILL = 0.1  # the share of nodes with a flow, below which the cycle is symmetric, as conjugate gradients need

# Bands for closed streamlines (bands.py)

CONVECTION_RULES = 0.9  # the share of convective rows below which diffusion lets the cycle catch up by itself
PLANAR = 2.5  # the dimension of the graph up to which one function can tell the streamlines apart
SLOW_MODE_STEPS, EVENING_SWEEPS = 3, 6  # for v; with 2 and 2 the count is a fifth higher
SLOW_RESIDUAL = 5  # that one cycle leaves of A v = 1, from which a solve takes 30 iterations and bands pay
SLOW_FROM = 100_000  # unknowns; below, the residual that stands for as many iterations falls as their fourth root
BAND_WIDTH = 3.5  # the root of the unknowns over the number of bands, which are then about two cells wide
BAND_LENGTH = 1500  # nodes in a patch that cuts them; shorter pieces save two iterations, and cost more to factor
BANDS_SHIFT = 1e-9  # of the diagonal, for hats that are dependent; below any diffusion across the bands

# New values on an old pattern (refresh.py)

SAMPLED_ENTRIES = 2000  # with the whole diagonal, they give the change of the values to about a tenth
LEAP = 0.12  # a change of this size in one step is no slow change: a mild wind may have turned right round
JUMP = 4  # a diagonal that changes by this factor marks a row that has become another, such as a value row
# By what was built, for renewing the finest level, the levels below and everything: the price in applications, and the
# relative change of the values beyond which it is done at once.
RENEWALS = {
    "alone": ((4, 0.05), (inf, inf), (8, 0.5)),
    "levels": ((3, 0.1), (5, 0.35), (8, 0.5)),
    "bands": ((6, 0.03), (8, 0.15), (14, 0.3)),
}
