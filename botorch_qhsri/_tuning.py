"""The constants that tune the algorithm, each with its reason. Distances are in the unit cube.

They are read as `tuning.NAME` when used, so that a benchmark can vary them.
"""

# The search
POPULATION, GENERATIONS = 32, 8  # ascents at once and their steps: 40 add 3% to the best EI
OFFSPRING = 256  # perturbations at a time: about the cost of the ascents on the fast path
SURPLUS = 3  # candidates for each design after the rounds: with two, the last ones are poor
FIRST_MOVE = 0.03  # of an ascent: well within a lengthscale
MARGINS = (1.0, 2.0, 0.5, 3.0, 0.0, 1.5)  # deviations that each ascent along outcome limits keeps
NEAR = 512  # designs of a much larger model that get a variance, or that a search's rest on
VARIANCE_TOLERANCE = 2e-3  # of a variance, for float32's error, which conditioning magnifies

# The portfolio
MIN_PROBABILITY = 1 / 3  # of improving, for an asset: the method's authors use this
MAX_ASSETS = 512  # a longer front is thinned: the dense solve is cubic, and few assets get weight
BETA = 0.5  # deviations by which an asset is taken to beat its mean, with several objectives
REF_MARGIN = 0.2  # of the front's range, behind it, for an inferred reference point: the paper's

# Rounds
ROUND = 100  # designs in the first round, in a batch of replicates, and sought in a small pool
FIRST_ROUND_ON_A_FRONT = 4  # fewer, as each design moves the front
MAX_CONDITIONED = 1024  # pending designs that lower the variance, and twice those of all rounds
SHORTLIST_REACH = 600  # candidates that a round picks from: those with less EI were not picked
SPACING = 0.3  # of its distance to the evaluated designs, between a new design and the others
SPACING_OF_A_FIT = 0.1  # a model of residuals locates its optimum better; at 0.05 it gets stuck

# Outcome warps
WARP_DESIGNS = 128  # on which the warps compete: each needs a fit
LEADERS = 0.05  # of noisy designs, whose runs a warp leaves as they are
PENALTY_JUMP = 10  # times the range of all better values, below them: no smooth function jumps so
STRAY_SHARE = 0.05  # of the runs; more of them that differ from each other are a heavy tail
PENALTY_BEYOND_LOSSES = 1e6  # ranges away, a noisy run is a crash code even if it was not repeated

# The region around the best design
REGION_SHARE = 0.7  # of a batch
CONVERGED = 10  # times what makes two designs one: a region as small as this has done its work
# Its axes may turn from a + b p designs on, for the p = d (d + 1) / 2 numbers in them. With fewer,
# turned axes only hide what a model can learn of single variables.
REGION_TURNING = (50, 3)
ELITE_PER_VARIABLE = 4  # best designs, for d + 2 variables, whose covariance gives its axes
THINNEST = 1e-4  # its least width over its greatest: BBOB's valleys reach 1e-3
REGION_WIDTH = 4.0  # deviations of those designs to each side: with 2 it closes in too early
REGION_DESIGNS = 15  # the nearest, for d + 2 variables, make its model: 30 gain nothing
SIGNAL = 3.0  # deviations of one run: designs nearer than this to the best do not shrink it
REGION_REACH = 100  # half-widths beyond which a design says nothing about the region

# Replicates
COSTLY_DESIGNS = 3000  # where the exact GP ends: towards it, new designs give way to replicates
SHARPE_SHARE = 0.2  # of a batch follows the Sharpe weights; the rest tells the contenders apart

# The best designs
CAUTION = 2.0  # deviations taken off a noisy estimate to rank it, or one lucky run would lead
# Of the Student t for their errors, and its scale in deviations. A GP takes its kernel for certain,
# and is most often wrong at an optimum: its normal intervals are too narrow there.
ERROR_DOF, ERROR_SCALE = 2, 1.4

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
FAILURE_CLEARANCE = 0.5  # times the share of evaluations lost to the region, to bound that loss

# Hosts that hand over results one at a time. A refit waits for the larger of two numbers of them.
REFIT_RUNNING = 0.25  # of the running evaluations: this adds an eighth to their lag
REFIT_KNOWN, REFIT_MOST = 0.1, 20  # of the known results, up to a cap so that waves always refit
