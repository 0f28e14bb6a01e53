"""The hybrid's tuned numbers, with what each trades. A share is a probability.

They were set on about 30 of the benchmark problems, and `scripts/ablate_lanes.py` shows what each heuristic earns.
Those of the local solve are at the top of its modules.
"""

# The global search. Its schedule is short, since a whole solve may last only a few dozen steps.
POPULATION, LEAST_UNIFORM_POINTS = 50, 4
EDA_GENERATIONS, EDA_CONTROL, EDA_RESTART_CONTROL, EDA_PATIENCE = 150, 60, 40, 20
SAMPLE_FROM_POPULATION = 0.6  # The rest are uniform: less promising, but blind to the population's trap.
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

# Where a job starts. A lane has stalled after this many jobs without improvement, and one more for every few discretes.
STALL_LIMIT, DISCRETES_PER_STALLED_JOB = 6, 5
STALLED_JOINS_BEST = 0.35  # The rest start afresh. Joining deepens the search, and makes the lanes alike.
# Jobs that start from a sample: the better the incumbent, the more stay near it.
RESTARTS_IF_FEASIBLE, RESTARTS_IF_INFEASIBLE = 0.15, 0.5
RESTARTS_BY_SIZE, MOST_RESTARTS = 4, 0.7  # With few variables a neighbourhood is soon used up, and the share is higher.
# A neighbourhood's best point may lie in another basin, so some jobs draw a share of the reals anew.
PERTURBS, PERTURBED_SHARE = 0.4, 0.25
# Jobs that relax nothing, for the sake of models whose relaxation misleads, as it does across jumps.
FIXED_SAMPLE, FIXED_SAMPLE_IF_DISCONTINUOUS = 0.2, 0.45
FIXED_NEIGHBOUR, FIXED_NEIGHBOUR_IF_DISCONTINUOUS = 0.15, 0.3
# A job's first barrier is log-uniform between these. A high one moves far, and a low one stays in its basin.
HIGHEST_BARRIER, LOWEST_BARRIER = 0.05, 5e-5
POLISHING_BARRIER, OFFER_BARRIER = 1e-5, 3e-4

# How long a job lasts. Longer ones close more trees, and shorter ones try more starts.
NODES, NODES_PER_FREE_DISCRETE = 7, 2
POOL_SLOTS = 24

# A greedy job is feasible sooner, and a cautious one stays in a low piece of a model that jumps. The rest search wider.
GREEDY_IF_INFEASIBLE, GREEDY_IF_FEASIBLE, CAUTIOUS = 0.6, 0.2, 0.5

# The tree that lanes share. More nodes close more trees, and keep the lanes longer from other work if it stays open.
TREE_LANES, TREE_BARRIER, TREE_GAP = 3, 1e-3, 1e-4
LONG_TREE, SHORT_TREE, MOST_DISCRETES_FOR_A_LONG_TREE = 1000, 80, 20

# Branching.
COST_MEMORY = 0.9  # Old lessons fade, since a cutoff may have ended them.
LEAST_COST = 0.03  # As a share of the usual one, so that one free branch does not hide an expensive sibling.
SCORE_NOISE = 0.35  # Lanes then choose differently among variables that score alike.

# Neighbourhoods.
LEAST_FREED = 0.12  # The share of the discretes that is freed is log-uniform from here to 1.
WINDOWS = 0.5  # Those that free a run of consecutive variables. The rest free a random set.
FORCES_A_CHANGE = 0.8  # Or the dive would mostly end at the incumbent again.

# Stopping. Less evidence stops sooner, and misses more of the optima that only a rare start leads to.
RETURNS, RETURNS_IF_UNIMODAL, RETURNS_WITH_KINKS = 10, 8, 3  # The last goes with a closed tree.
FRUITLESS_TRIALS, TRIALS_PER_VARIABLE = 900, 20
TIMES_AS_LONG = 2  # A best point that took long to find suggests that a better one would take longer.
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

# Past these, sparse local solves beat the lanes; and past the last, the lanes' matrices would take gigabytes.
MOST_DENSE_VARIABLES, MOST_DENSE_WORK, MOST_WORK_FOR_LANES = 100, 2e7, 2e10

# Past this arithmetic in a Hessian, the first-order method beats the lanes.
MOST_ARITHMETIC_FOR_LANES = 2e7

# Annealing. Temperatures and penalties are in units of the usual change over one move, at a descent's start and end.
HEAT, PENALTY = (0.2, 0.003), (0.7, 4.0)
MULTIPLIER_RATE = 0.4  # A quicker rise makes a walker feasible sooner, and traps it sooner.
LEAST_WALKERS, WALKERS_PER_LANE = 16, 2
LEAST_STEPS_OF_WALKERS = 20  # They make fewer moves in a step if they would spend the budget in fewer steps.
SHORTEST_DESCENT = 20  # Moves for each variable.
WARM_WALKERS, WARMEST = 0.25, 0.7  # The share that start from a good point, and the most of a descent that they make.
# Each walker's moves in a step, for each variable and at most. They take about as long as the lanes' iterations.
# An accelerator gets this many moves in one round of its loop, unless the copies of the model would be slow to compile.
UNROLLED_MOVES, MOST_ARITHMETIC_TO_UNROLL = 8, 1000
MOVES_WITH_REALS, MOVES_WITHOUT_REALS, MOVES_WITHOUT_DERIVATIVES = (3, 48), (4, 96), 8

# Moves.
SECOND_CHANGES = 0.6  # Those that change two variables, as a tight constraint often needs.
TO_ANYWHERE, LONGEST_STEP = 0.35, 0.3  # For a real. The rest are steps, as a share of its window.
CHANGES_BY_ONE = 0.7  # For an integer. The rest give it any other value.
LEAST_DISCRETES_TO_REARRANGE, REARRANGEMENTS = 6, 0.4
REVERSES, SHIFTS = 0.3, 0.25  # Among the rearrangements. The rest are exchanges.
CHANGES = 0.35  # Of the first-order method's moves, those that give one variable a new value.

# The beam of alternatives behind a softened choice: its width, and its rounds. More of either finds more of them.
BEAM_WITH_REALS, BEAM_WITHOUT_REALS = (32, 6), (128, 24)
BEAM_BARRIER, MOST_WORK_FOR_A_BEAM = 1e-2, 1e9

# Enumerating a whole space takes about as long as the shortest search.
MOST_TO_ENUMERATE, MOST_TO_ENUMERATE_IF_EXPENSIVE, MOST_TO_ENUMERATE_BY_CALLBACK = 2**17, 2**14, 2**10
MOST_TO_ENUMERATE_COMPILED, MOST_ARITHMETIC_TO_ENUMERATE = 2**21, 2e8
POINTS_A_STEP, NUMBERS_A_STEP = 2**11, 2**20
