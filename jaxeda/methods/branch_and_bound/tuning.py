"""The hybrid's tuned numbers, with what each trades. A share is a probability.

They were set on about 30 of the benchmark problems. Those of heuristics that can be switched off are in `options.py`.
"""

# The global search. Its schedule is short, since a whole solve may last only a few dozen steps.
POPULATION, LEAST_UNIFORM_POINTS = 50, 4
EDA_GENERATIONS, EDA_CONTROL, EDA_RESTART_CONTROL, EDA_PATIENCE = 150, 60, 40, 20
FAR_SAMPLES, FURTHEST = 0.1, 1e5  # Of all samples, those beyond the window of a variable with no bound; and how far.

# Lanes. More iterations in a step cost less bookkeeping, but leave a lane idle for longer once its solve has ended.
ITERATIONS = 6
# The most arithmetic, n² (n + constraints), at which this many lanes run. Small models are quickest many at a time,
# and large ones need all the time there is to get one dive to its end.
LANES_BY_WORK = ((1e5, 8), (5e6, 4), (3e7, 2))
# In a compiled step each lane costs its share, and more of them mostly repeat each other on an easy model.
MOST_COMPILED_LANES, MOST_COMPILED_LANES_WITHOUT_REALS = 4, 2
MOST_TRIES = 6  # At a node that propagation does not refute, in one step.
LEAST_DISCRETES_TO_PROPAGATE = 6  # With fewer, solving the nodes is cheaper.

# Where a job starts.
DISCRETES_PER_STALLED_JOB = 5
RESTARTS_IF_INFEASIBLE, MOST_RESTARTS = 0.5, 0.7
PERTURBED_SHARE = 0.25  # Of the reals.
POLISHING_BARRIER, OFFER_BARRIER = 1e-5, 3e-4
POOL_SLOTS = 24

# The tree that lanes share.
TREE_LANES, TREE_BARRIER, TREE_GAP, MOST_DISCRETES_FOR_A_LONG_TREE = 3, 1e-3, 1e-4, 20

# Branching.
COST_MEMORY = 0.9  # Old lessons fade, since a cutoff may have ended them.
LEAST_COST = 0.03  # As a share of the usual one, so that one free branch does not hide an expensive sibling.

# Neighbourhoods.
LEAST_FREED = 0.12  # The share of the discretes that is freed is log-uniform from here to 1.

# Stopping. Less evidence stops sooner, and misses more of the optima that only a rare start leads to.
RETURNS, RETURNS_IF_UNIMODAL, RETURNS_WITH_KINKS = 10, 8, 3  # The last goes with a closed tree.
FRUITLESS_TRIALS, TRIALS_PER_VARIABLE = 900, 20
TIMES_IF_DISCONTINUOUS, TIMES_WITHOUT_REALS = 2, 2.5  # The optimum may then be one point that nothing leads to.
LEAST_TRIALS_TO_RETURN, TRIALS_PER_EXTRA_RETURN = 90, 80
LEAST_TRIALS = 40  # Before a model that looks convex is taken to be so.

# A single run starts in NumPy. There a small model's step is mostly overhead, and more lanes come almost free, unless
# they would spend the budget in fewer steps than a few dives take.
WIDE_LANES, LEAST_STEPS_FOR_WIDE_LANES = 24, 150
MOST_WORK_FOR_WIDE_LANES, WIDEST_FOR_WIDE_LANES = 2e4, 2000
# Compiling costs about as much as this many steps in NumPy, so a run that has taken them is compiled. With a large
# model the arithmetic outweighs NumPy's overhead.
STEPS_WORTH_COMPILING = 400
MOST_WORK_TO_COMPILE, WIDEST_TO_COMPILE = 3e7, 30_000

MOST_WORK_FOR_LANES = 2e10  # Past it, the lanes' matrices would take gigabytes.
STEP_IN_NUMPY, COMPILED_STEP = 0.016, 0.0008  # The work of a step apart from its arithmetic.
EVALUATION_IN_NUMPY = 1e-5  # And at least this for each evaluation.

# Annealing. Temperatures and penalties are in units of the usual change over one move, at a descent's start and end.
HEAT, PENALTY = (0.2, 0.003), (0.7, 4.0)
LEAST_WALKERS, WALKERS_PER_LANE = 16, 2
LEAST_STEPS_OF_WALKERS = 20  # They make fewer moves in a step if they would spend the budget in fewer steps.
SHORTEST_DESCENT = 20  # Moves for each variable.
WARM_WALKERS = 0.25  # The share that start from a good point.
# Each walker's moves in a step, for each variable and at most. They take about as long as the lanes' iterations.
# An accelerator gets this many moves in one round of its loop, unless the copies of the model would be slow to compile.
UNROLLED_MOVES, MOST_ARITHMETIC_TO_UNROLL = 8, 1000
MOVES_WITH_REALS, MOVES_WITHOUT_REALS, MOVES_WITHOUT_DERIVATIVES = (3, 48), (4, 96), 8

# Moves.
SECOND_CHANGES = 0.6  # Those that change two variables, as a tight constraint often needs.
TO_ANYWHERE, LONGEST_STEP = 0.35, 0.3  # For a real. The rest are steps, as a share of its window.
LEAST_DISCRETES_TO_REARRANGE, REARRANGEMENTS = 6, 0.4

# The beam of alternatives behind a softened choice: its width, and its rounds. More of either finds more of them.
BEAM_WITH_REALS, BEAM_WITHOUT_REALS = (32, 6), (128, 24)
BEAM_BARRIER = 1e-2
