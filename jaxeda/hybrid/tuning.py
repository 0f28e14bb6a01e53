"""The hybrid's tuned numbers, with what each trades. A share is a probability.

They were set on about 30 of the benchmark problems, and `scripts/ablate_lanes.py` shows what each heuristic earns.
Those of the local solve are at the top of its modules.
"""

# The global search. Its schedule is short, since a whole solve may last only a few dozen steps.
POPULATION = 50
EDA_GENERATIONS, EDA_CONTROL, EDA_RESTART_CONTROL, EDA_PATIENCE = 150, 60, 40, 20
SAMPLE_FROM_POPULATION = 0.6  # The rest are uniform: less promising, but blind to the population's trap.
FAR_SAMPLES, FURTHEST = 0.1, 1e5  # Of all samples, those beyond the window of a variable with no bound; and how far.

# Lanes. More iterations in a step cost less bookkeeping, but leave a lane idle for longer once its solve has ended.
ITERATIONS = 6
# The most arithmetic, n² (n + constraints), at which this many lanes run. Small models are quickest many at a time,
# and large ones need all the time there is to get one dive to its end.
LANES_BY_WORK = ((1e5, 8), (5e6, 4), (3e7, 2))
MOST_TRIES = 6  # At a node that propagation does not refute, in one step.
LEAST_DISCRETES_TO_PROPAGATE = 6  # With fewer, solving the nodes is cheaper.

# Where a job starts. A lane has stalled after this many jobs without improvement, and one more for every few discretes.
STALL_LIMIT, DISCRETES_PER_STALLED_JOB = 6, 5
STALLED_JOINS_BEST = 0.35  # The rest start afresh. Joining deepens the search, and makes the lanes alike.
# Jobs that start from a sample: the better the incumbent, the more stay near it.
RESTARTS_IF_FEASIBLE, RESTARTS_IF_INFEASIBLE = 0.15, 0.5
# A neighbourhood's best point may lie in another basin, so some jobs draw a share of the reals anew.
PERTURBS, PERTURBED_SHARE = 0.4, 0.25
# Jobs that relax nothing, for the sake of models whose relaxation misleads, as it does across jumps.
FIXED_SAMPLE, FIXED_NEIGHBOUR_IF_DISCONTINUOUS = 0.45, 0.3
# A job's first barrier is log-uniform between these. A high one moves far, and a low one stays in its basin.
HIGHEST_BARRIER, LOWEST_BARRIER = 0.05, 5e-5
POLISHING_BARRIER = 1e-5

# How long a job lasts. Longer ones close more trees, and shorter ones try more starts.
NODES, NODES_PER_FREE_DISCRETE = 10, 2.5
POOL_SLOTS = 24

# A greedy job is feasible sooner, and a cautious one stays in a low piece of a model that jumps. The rest search wider.
GREEDY_IF_INFEASIBLE, GREEDY_IF_FEASIBLE, CAUTIOUS = 0.6, 0.2, 0.5

# Branching.
COST_MEMORY = 0.9  # Old lessons fade, since a cutoff may have ended them.
LEAST_COST = 0.03  # As a share of the usual one, so that one free branch does not hide an expensive sibling.
SCORE_NOISE = 0.35  # Lanes then choose differently among variables that score alike.

# Neighbourhoods.
LEAST_FREED = 0.12  # The share of the discretes that is freed is log-uniform from here to 1.
FORCES_A_CHANGE = 0.8  # Or the dive would mostly end at the incumbent again.

# Guesses, for each good point in a step. They cost one evaluation, against dozens for a Newton iteration.
GUESSES, GUESSES_WITHOUT_REALS = 2, 16
SECOND_COMPENSATES, SECOND_FOLLOWS, THIRD_STEPS = 0.5, 0.2, 0.3

# Stopping on evidence. Fewer jobs stop sooner, and miss more of the optima that only a rare start leads to.
FRUITLESS_JOBS, JOBS_PER_OPTIMUM, MOST_OPTIMA_COUNTED = 30, 40, 16
STARTS_PER_OPTIMUM = 3
JOBS_PER_TREE = 10  # With one local optimum, a tree that has been searched to its end is next to a proof.
SOLVES_TO_USE_UP = 2  # So are this many solves for each discrete choice, and for each job that is needed.
TIMES_IF_DISCONTINUOUS, TIMES_IF_NO_TREE = 2, 6  # The relaxation then says little of the best discrete point.
WAIT_IF_CONVINCED = 6  # Steps, which also give the global search its chance at what derivatives do not show.
# Stopping without evidence, in steps since the last improvement.
WAIT, WAIT_IF_DISCONTINUOUS, WAIT_WITHOUT_DERIVATIVES = 150, 600, 300
WAIT_PER_DISCRETE, WAIT_PER_REAL, WAIT_PER_STEP = 60, 15, 4

# A single run starts in NumPy. There a small model's step is mostly overhead, and more lanes come almost free, unless
# they would spend the budget in fewer steps than a few dives take.
WIDE_LANES, LEAST_STEPS_FOR_WIDE_LANES = 24, 150
MOST_WORK_FOR_WIDE_LANES, WIDEST_FOR_WIDE_LANES = 2e4, 2000
# Compiling costs about as much as 400 steps in NumPy. A run that has a long wait ahead is compiled early, and any
# other late. With a large model the arithmetic outweighs NumPy's overhead, and compiling would gain little.
LONG_WAIT, STEPS_BEFORE_COMPILING_EARLY, STEPS_BEFORE_COMPILING_LATE = 800, 200, 800
MOST_WORK_TO_COMPILE, WIDEST_TO_COMPILE = 3e7, 30_000

# Past these, sparse local solves beat the lanes; and past the last, the lanes' matrices would take gigabytes.
MOST_DENSE_VARIABLES, MOST_DENSE_WORK, MOST_WORK_FOR_LANES = 100, 2e7, 2e10

# Past this arithmetic in a Hessian, the first-order method beats the lanes.
MOST_ARITHMETIC_FOR_LANES = 2e7

# Walks. More neighbours a step find a way down sooner, and waste more when any would have done.
LEAST_DISCRETES_TO_WALK, WALKERS, NEIGHBOURS = 6, 4, 64
CHANGES, CHANGES_BY_ONE = 0.35, 0.7  # Moves that give one variable a new value, and those of them to the next value.
REVERSES, SHIFTS = 0.3, 0.25  # Among the other moves. The rest are exchanges.
LOOKS_PER_PAIR = 1.0  # Neighbours seen, for each pair of variables, before a walker goes uphill.
LONGEST_TENURE, UPHILL_MOVES, KICKS = 10, 6, 3
# Fresh walks that must end at the best value, where there is no other evidence for stopping.
RETURNS = 8

# Enumerating a whole space takes about as long as the shortest search.
MOST_TO_ENUMERATE, MOST_TO_ENUMERATE_IF_EXPENSIVE, MOST_TO_ENUMERATE_BY_CALLBACK = 2**17, 2**14, 2**10
MOST_TO_ENUMERATE_COMPILED, MOST_ARITHMETIC_TO_ENUMERATE = 2**21, 2e8
POINTS_A_STEP, NUMBERS_A_STEP = 2**11, 2**20
