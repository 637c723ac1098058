"""The constants that tune the algorithm, each with its reason. Distances are in the unit cube.

They are read as `tuning.NAME` when used, so that a benchmark can vary them.
"""

# The search
POPULATION, GENERATIONS = 32, 8  # ascents at once and their steps: 40 add 3% to the best EI
NSGA2_POPULATION, NSGA2_GENERATIONS = 500, 50  # the paper's population, run until it settles
REFRESH_STEPS = 3  # a later round starts near its optima, so a short ascent does
OFFSPRING = 256  # perturbations at a time: about the cost of the ascents on the fast path
FIRST_OFFSPRING = 512  # before any ascent: with none, batches of 500 find fewer of many peaks
STARTS = 128  # best candidates that an ascent may start from, and as many others, for diversity
SURPLUS = 3  # candidates for each design after the rounds: with two, the last ones are poor
FIRST_MOVE, LONGEST_MOVE = 0.03, 0.3  # of an ascent: well within, and about, a lengthscale
# Designs behind the variances of an ascent, and of what follows the rounds, in a much larger model.
NEAR_AN_ASCENT, NEAR_A_BATCH = 512, 1280
MOST_LEADING = 384  # evaluated designs that get a variance: the others are never started from
VARIANCE_TOLERANCE = (
    2e-3  # of a variance, for the bound on float32's error; conditioning magnifies it
)

# The portfolio
MIN_PROBABILITY = 1 / 3  # of improving, for an asset: the method's authors use this
MIN_PROBABILITY_REPLICATING = 0.1  # under noise a higher threshold lets the search only creep
MAX_ASSETS = 512  # a longer front is thinned: the dense solve is cubic, and few assets get weight
MAX_IMPROVERS = 128  # assets on hypervolume improvement, with two objectives
MAX_IMPROVERS_BEYOND_TWO = 400  # the boxes that pick them then overstate what many of them add
BETA = 0.5  # deviations by which an asset is taken to beat its mean, with several objectives
EXPLORATORY_BETA = 2.5  # in one round, or a confident model never finds the ends of a front
REF_MARGIN = 0.2  # of the front's range, behind it, for an inferred reference point: the paper's
POOL_TARGET = 100  # a row of a pool has to beat the mean of this rank: the first two rounds' worth

# Distinct designs
ROUNDS_FOR_ONE = (8, 92, 150, 262)  # about the first portfolio's support, then up to 100, 250, 512
ROUNDS_FOR_SEVERAL = (3, 4, 7, 11, 25, 50, 100, 150, 162)  # shorter, as each design moves the front
EXPLORATORY_ROUND = 1  # the second round, so that even a small batch has one
SHORTLIST_REACH = 600  # candidates that a round picks from: those with less EI were not picked
LEAST_KEPT = 0.3  # of its EI, for an asset to keep its place: with less it repeats an earlier one
MAX_CONDITIONED = 1024  # pending designs that lower the variance: the cost is cubic in them
SPACING = 0.3  # of its distance to the evaluated designs, between a new design and the others
SPACING_FLOOR = 0.1  # of the distance to the second nearest: less leaves near-copies of the nearest

# Outcome warps
WARP_DESIGNS = 128  # on which the warps compete: each needs a fit
WARP_MARGIN = 0.01  # in Kendall's tau, by which a warp must beat none
WARP_MARGIN_FOR_SEVERAL = 0.1  # outcomes: a warp then distorts part of what is sought
PENALTY_JUMP = 10  # times the range of all better values, below them: no smooth function jumps so
STRAY_SHARE = 0.05  # of the runs; more of them that differ from each other are a heavy tail
PENALTY_BEYOND_LOSSES = 1e6  # ranges away, a noisy run is a crash code even if it was not repeated

# Basins
BASINS = 3  # runners-up that are worked on at once
BASIN_CANDIDATES = 128  # in each round, around the peaks that its ascents find in them
BASIN_SPACING = 0.2  # of a basin's radius, between its designs in one round
VALLEY = 0.02  # prior deviations by which the mean must dip between two basins
BASIN_DECADES = 3  # a basin's claim ends when its EI is a thousandth of its gap to the incumbent
LEADING_CLAIM, LEADING_DECADES = 6.0, 4  # the best basin's; it ends at an EI of 1e-4 deviations
EXPLORING_CLAIM = 0.5  # what stays with the whole space

# The region around the best design
REGION_SHARE = 0.7  # of a batch, until the region is smaller than UNCONVERGED
UNCONVERGED, CONVERGED = 0.1, 10  # in the unit cube; and in multiples of what makes two designs one
REGION_SUPPORT = (3, 20)  # designs for each variable at which its share starts, and is full
# Its axes may turn from a + b p designs on, for the p = d (d + 1) / 2 numbers in them. With fewer,
# turned axes only hide what a model can learn of single variables.
REGION_TURNING = (50, 3)
ELITE_PER_VARIABLE, LEAST_ELITE = 4, 20  # best designs, whose covariance gives the region's axes
SHRINKAGE = 0.2  # the weight added for four times as many, which guards against chance
THINNEST = 1e-4  # its least width over its greatest: BBOB's valleys reach 1e-3
REGION_WIDTH = 4.0  # deviations of those designs to each side: with 2 it closes in too early
REGION_STRETCH = (0.5, 2.0)  # of each axis, to a lengthscale: rugged ones shrink, gentle ones grow
REGION_DESIGNS, REGION_DESIGNS_PER_VARIABLE = 350, 15  # the nearest ones, for its model
COARSE_CELLS = 32  # a side: beside a region, the whole space's model keeps one design in each cell
REGION_REACH = 100  # half-widths beyond which a design says nothing about the region
ALIGNMENTS = 2  # of its axes with its model's gradients: a lengthscale can then follow a valley

# Replicates
COSTLY_DESIGNS = 3000  # where the exact GP ends: towards it, new designs give way to replicates
SPREAD_DESIGNS = 128  # beyond the mixture, at first: more would strain the model in ten batches
NOISY_BETA = 4.0  # in each of their rounds, on a noisy front: one such round keeps a wrong one
SPREAD_SHORTFALL = 5.0  # in log EI, about three deviations: a design further behind gets fewer runs
MIXTURE_RUNS = 32  # that follow the Sharpe weights, for one run of each of those designs
MIXTURE_RUNS_SEVERAL = 4  # with several objectives: a front lacks designs more than runs
QUIET_NOISE = 0.15  # of each objective's deviation: with less, one exploratory round suits a front
MIXTURE_DESIGNS = 64  # the rest hold little weight, and each would cost the model as much
MERGE_TOLERANCE = 1.0  # posterior deviations by which merged designs may differ, once costly
# Each further portfolio of a mixture: the runs that it assumes of the one before, and whether it
# explores. One portfolio alone would put a batch of any size on a handful of designs.
MIXTURE_FOR_ONE = ((25, False), (100, False))
MIXTURE_FOR_SEVERAL = ((25, True), (25, False), (100, True), (100, False))

# The best designs
# Of the Student t for their errors. A GP takes its kernel for certain, and is most often wrong at
# an optimum: its normal intervals are too narrow there.
ERROR_DOF = 2

# The initial design
FEWEST_RESULTS = 5  # for a model: on measured pools these already beat more space-filling
DESIGNS_PER_VARIABLE, MOST_AWAITED = 5, 50  # the paper's start: no model waits for more stragglers
INITIAL_PAIRS = 4  # designs run twice: they show the noise, or a simulator that repeats its seed
INITIAL_SINGLES = 64  # design i gets 1 + (i / this)² runs: 2,000 runs take under 300 designs

# Failing regions
FAILURE_EVIDENCE = 4.0  # log-likelihood over a constant rate, which random failures seldom reach
STRAY_FAILURE = 0.6  # a failure where success is this share of the usual is not part of a region
FAILURE_CAUTION = 4.0  # times closer to a success: at the halfway line half of all batches fail
FAILURE_FAR = 0.25  # or closer by this much, which keeps unexplored corners open
FAILURE_CLEARANCE = (
    0.5  # times the share of evaluations lost to the region, so that loss is bounded
)

# Hosts that hand over results one at a time. A refit waits for the larger of two numbers of them.
REFIT_RUNNING = 0.25  # of the running evaluations: this adds an eighth to their lag
REFIT_KNOWN, REFIT_MOST = 0.1, 20  # of the known results, up to a cap so that waves always refit
