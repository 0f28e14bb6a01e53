"""The MIP search's tuned numbers, with what each trades. Work is in the units of `effort.py`.

Those of heuristics that can be switched off are in `options.py`.
"""

MOST_ITERATIONS, MOST_ITERATIONS_IN_A_DIVE = 120, 50  # Of a relaxation's local solve.
WORK_PER_DIVE = 0.8  # After which it hurries.
# Of the fractional integers, in one step of a dive. More take fewer local solves, and more often break a constraint.
SHARES_ROUNDED, MOST_ROUNDED, SHARE_IN_A_HURRY = (0.15, 0.5), 40, 0.6
LEAST_TO_ROUND_UP = 0.2
# A first barrier: near a master's point, which is mostly close to the answer, and for a start that may move far.
POLISHING_BARRIER, RESTART_BARRIER = 1e-3, 0.1

# Neighbourhoods. The share that is freed grows while masters end within the nodes and the work, and else shrinks.
FIRST_FREED, WORK_PER_ATTEMPT = 30, 0.25
LEAST_NODES, MOST_NODES = 20, 1000
REACHES = {"small box": (0.02, 0.3), "tangent": (0.05, 2.0)}  # Of a cover's ranges, log-uniform. More is less exact.
LEAST_FREED = 0.003
STALL_LIMIT = 8  # Failed attempts before a worker restarts. It gets more the longer its incumbent took to find.

# The whole master.
FIRST_NODES = 100
MOST_VARIABLES_IN_A_MASTER = 4000  # Beyond, even its relaxation takes seconds, and a neighbourhood fixes reals too.
PRODUCTS_A_SECOND = 600
TRACE = 1e-4
GAP_TO_CLOSE = 2e-5  # Some way within the gap that counts as a proof.
WORK_FOR_CUTTING = 1.5
REMEMBERED = 30  # Choices of the binaries that a master is told to avoid.

# A tree of local solves takes the masters' place past this many entries, in all and in a usual row.
DENSE_ENTRIES, DENSE_ROW, MOST_INTEGERS_FOR_A_TREE = 30_000, 50, 12

# Rounds. Shorter ones share best_changed sooner, and longer ones repeat less of the whole master's tree.
LEAST_ROUND, LONGEST_ROUND, ROUND_SHARE = 0.15, 1.5, 0.15
SHARE_BESIDE_A_PROOF = 0.6  # The other worker's work, which is free with two cores and delays the proof with one.
WIDE_GAP, FIRST_PROVING, SHARE_IF_WIDE = 0.1, 0.6, 0.15
# Of a time limit, for one master that is only a heuristic: of a neighbourhood, and of the whole model.
TIME_FOR_A_PART, TIME_FOR_THE_WHOLE, LEAST_TIME_TO_SHARE = 0.05, 0.2, 20.0
SHARE_WHILE_IMPROVING = 0.25  # The work of the diversifying worker, while the other worker still finds better points.
# Giving up: the work without improvement on a large model, and the most fruitless attempts where those are cheap.
WAIT, WAIT_PER_INTEGER, LONGEST_WAIT = 3.0, 0.7, 60.0
LEAST_FRUITLESS_ATTEMPTS, FRUITLESS_ATTEMPTS, ATTEMPTS_PER_INTEGER = 11, 60, 20

# Beside the hybrid's lanes, on a small model. Most such are solved within the head start, and are not slowed at all.
HEAD_START, SHARE_IF_HARD, SHARE_IF_PROVABLE = 1.5, 0.7, 3.0  # The MIP search's work for a unit of the hybrid's.
SHARE_PER_VARIABLE, LEAST_SHARE = 0.02, 0.1
OVERTIME, OVERTIME_SHARE = 1.0, 5.0  # For a proof, once the hybrid has stopped.
SHARE_OF_BUDGET = 1 / 3
LEAST_ALLOWANCE = 1000  # Evaluations, for a round to be worth starting.
