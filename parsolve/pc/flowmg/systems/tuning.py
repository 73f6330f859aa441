"""The constants of FlowMG's forms for systems, each with its reason."""

from typing import NamedTuple

# Finding structure

SURVEYED = 40  # rows that a rank looks at; enough to tell most from few, and far cheaper than a product with the matrix
WIDEST = 35  # the widest block that is looked for: a tetrahedron of degree 4
MOST_FIELDS = 6  # that are looked for one after another: three velocities, a pressure and two more
MOST, FEW = 0.75, 0.2  # shares of the samples; the rows of a boundary break any pattern in the rest
NEGLIGIBLE = 1e-7  # of its row: a diagonal that only keeps a pressure regular. Less is lost in single precision.
MOST_CONSTRAINTS = 0.6  # the share of zero diagonals above which rows are out of place, and no constraints
MISPLACED = 100  # the gain in the product of a block's diagonal for which a node's equations change places
ONE_WAY = 1e-4  # the say of a coupling that nothing returns in the choice of units; it may be mere rounding
PADDING = 4.0  # blocks that are stored whole may hold at most this many times the entries, or they waste the memory
# How much of a node's diagonal block is left in its row's sum. Fields leave little, since each is level on its own.
# A cell's basis has one level combination among three or more, and leaves about a half.
FIELDS_LEAVE = 0.3
SCATTERED = 0.2  # the share of entries in other ranks' columns above which a saddle point's rows are dealt out again

# Smoothing

# The level of fill, for rows of up to so many blocks. Sweeps over short rows wait for each result in turn, so fill
# costs them little. Above the safe level it is kept only up to a multiple of the matrix's entries.
FILLS = (4.2, 2), (5.2, 3), (9.5, 1)
SAFE_FILL, MOST_SMOOTHER_FILL = 2, 3.0
WIDEST_FILLED = 10  # wider blocks get no fill, whose cost grows with the cube of the width
SYSTEM_READY = 0.15  # of its inflow that a node may lack in the order; elements couple a little against the wind too
CONTRARY = 0.05  # a numbering with less of the flow against it, or with it, serves as the order and is faster to sweep
SURVEYED_ENTRIES = 2000  # from which that share is judged
ONE_WAY_SHARE = 0.9  # of the couplings between cells, from which diffusion plays little part in their order
EXACT_READY = 1e-3  # as SYSTEM_READY for such cells, where an exact order makes the factors exact
PROBE_SWEEPS = 4  # the fewest after which an unstable mode stands out
MOST_RANK_SWEEPS = 4  # a sweep carries an error across one rank, so each further rank adds one, up to this many
GONE = 1e-3  # of the probe's error; nothing more is learnt below it
DIVERGES = 1.6  # growth in a sweep. Healthy smoothers of waves reach 1.4 for a while, and GMRES removes such modes.
ALONE = 0.8  # of an error, which a sweep must leave at most for coarse levels to cost more than they save
ALONE_ROUGH = 0.85  # the same of its rough part. Waves that go against the wind stay when the rest is flushed out.
QUICK = 0.05  # a sweep that leaves less is nearly a direct solve
# How often a smoother that works alone sweeps, by the most that it leaves. A sweep costs half a Krylov iteration, and
# the Krylov method gains little on sweeps that are fast by themselves.
SWEEPS_ALONE = (QUICK, 1), (0.5, 4), (ALONE, 2)
SLOWER = 1.5  # if new values leave this many times as much, the order that was kept no longer follows the wind
# What is tried in turn while a smoother diverges: more levels of fill, and the share of the dropped fill that goes on
# the diagonal. All of it makes the factors of a definite matrix stable. Less smooths better, where it is stable too.
SAFER = (0, 0.0), (0, 0.4), (0, 1.0), (1, 1.0), (1, 2.5)
LAST_SHIFT = 0.1  # of the diagonal, for pivots that vanish in all of those; any shift spoils lines of stretched cells

# Coarse levels

REPLICATED = 1000  # nodes up to which a whole level on every rank costs less than the messages of sharing it
# A level is factored whole if it has under this share of the finest level's nodes, within these limits. A coarser one
# no longer resolves the wind. Long rows, as in 3D, fill in more, and the limit is then lower by DIRECT_LONG.
DIRECT_SHARE, DIRECT_LEAST, DIRECT_MOST, DIRECT_LONG = 0.03, 100, 2000, 4
LONG_ROWS = 20  # blocks in a coarse row; 2D has about 14, and 3D over 30
COARSE_SWEEPS = 2  # where fields share the nodes; their coarse factors are weak, and cheap
UPWIND = 0.3  # a Galerkin matrix has only the stabilisation of the finest cells, so it gets this share of upwinding
HEAVY_COLUMN, ERRATIC = 4, 0.15  # times its diagonal, and the share of such columns; sound rows give about 1, and none
LEAST_PENALTY = 0.01  # of a typical diagonal: what a value row weighs on coarse levels if no other row refers to it
COARSE_ALONE = 0.5  # as ALONE, and lower since further levels cost little
COARSEST_ERROR = 0.05  # of a known solution; factors that miss it by more need pivoting
LEAST_PUSH = 0.01  # of the usual entries, which a row counts as having when FLOATING is applied
FLOATING = 1e-4  # a constant field pushes on each row by less than this share of its entries; above single's rounding

# The trial of a whole cycle

TRIAL_STEPS, TRIAL_GOAL = 30, 0.1  # a solver that gains no digit in one restart of GMRES will stall

# Discontinuous Galerkin

CELLS_ALONE = 0.5  # as ALONE, and lower since a correction on a scalar matrix costs little beside the blocks
BAND_STEPS = 4  # minimal-residual steps towards the function that labels the streamlines
BAND_SWEEPS = 3  # that then even it out along the flow
SLOW_CYCLE = 0.5  # the share of the residual that those steps must leave, for the bands to pay for their set-up
BAND_THICKNESS, MOST_BANDS = 3.5, 250  # the root of the unknowns over the number of bands; thinner ones gain nothing
BAND_PIECE = 2000  # unknowns of the patches that cut the bands, and so keep different vortices apart
BAND_SHIFT = 1e-10  # of the diagonal; above rounding, and below any diffusion across the bands
LAP_DAMPING = 0.85  # without it, sweeps only pass an error from rank to rank round a closed streamline
CELL_PECLET = 10  # the cell Péclet number below which diffusion damps whatever a linear function cannot follow
LONE_SWEEPS = 3  # of a coarse solver that only smooths; they cost far less than the DG iterations that they save

# The coupled cycle of parsolve's own flows

VELOCITY_COMPENSATION, PRESSURE_COMPENSATION = 0.5, 1.0  # without them the factors are unstable on stretched cells
LAYER_ASPECT, LAYER_SHARE = 300, 0.01  # linelets of this aspect mark a real boundary layer, if they hold this share
TRUSTED_CYCLES = 12  # factors that served for no more were sound, and the next need no probe, which costs 3 cycles


class Layer(NamedTuple):
    """How to treat a boundary layer. Whatever is added to a diagonal competes with the weak couplings along it."""

    fill: int  # which holds neighbouring linelets together; without it the cycle stalls
    velocity_compensation: float  # with none the factors are unstable
    compensation: float  # of the other unknowns
    upwind: float  # in the plane, a wake takes four times the cycles with UPWIND; in space, none takes twice as many


PLANE_LAYER, SPACE_LAYER = Layer(2, 0.3, 0.7, 0.0), Layer(1, 0.15, 0.3, UPWIND)

# Saddle points

SADDLE_FILL = 1  # the least that holds the constraints' couplings with each other; without them the cycle stalls

# The last stage

SMALL_ENTRIES = 150_000  # up to which complete factors cost about as much as trying incomplete ones
FEW_ENTRIES = 30_000  # up to which they cost less than a hierarchy, for a saddle point or a narrow band
FULL_BAND = 3.0  # a band that holds at most this many times the entries leaves little room for fill
# The level of fill and the compensation of each attempt. Beyond them a direct solve is cheaper.
ATTEMPTS = (1, 0.0), (1, 0.5), (3, 0.0)
MOST_FILL = 8  # times the matrix's entries, which an attempt may hold
MATCHING_LIMITS = 0.99, 0.5, 0.1, 1e-3, 0.0  # the least size of a pivot over its row's largest entry, tried in turn
# Complete factors in 3D take about this many bytes for each entry of the matrix and each node along a side.
DIRECT_BYTES = 30
