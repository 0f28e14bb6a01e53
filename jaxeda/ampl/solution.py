"""The .sol file that AMPL, Pyomo and JuMP read back."""

from jaxeda.ampl.header import Header
from jaxeda.results.result import Result
from jaxeda.results.status import ENDINGS, NONE_EXISTS

# AMPL's classes are 0 solved, 100 "solved?", 200 infeasible, 300 unbounded, 400 limit and 500 failure. Codes below
# 100 claim an optimum, and so need a proof.
_CODES = {
    "no_improvement": 100,
    "likely_unbounded": 300,
    "evaluation_limit": 400,
    "interrupted": 401,
    "time_limit": 402,
    "no_finite_point": 500,
}
_BOUND, _REAL_SUFFIXES = "bestbound", (7, 6)  # Of the problem, and of an objective.
_PROVED, INFEASIBLE, LIMIT_WITHOUT_A_POINT = 0, 200, 470


def result_code(result: Result) -> int:
    """Finding no feasible point counts as infeasible, as with local solvers, only if no limit cut the search short."""
    if result.status == "no_feasible_point":
        return (
            INFEASIBLE if result.message.endswith((ENDINGS["no_improvement"], NONE_EXISTS)) else LIMIT_WITHOUT_A_POINT
        )
    return _PROVED if result.optimal else _CODES[result.status]


def _one_line(message: str) -> str:
    r"""With dashes for colons, which Pyomo would show as `\x3a`."""
    return " ".join(message.splitlines()).replace(": ", " - ")


def sol_text(
    header: Header, message: str, code: int, values: list[float], duals: list[float], bound: float | None = None
) -> str:
    """The message, the header's options, the counts, the duals if there are any, the variables' values and the code.

    A `bound` follows as the suffix "bestbound" of the problem and the objective, which is what AMPL's solvers call it.

    After a limit with no feasible point there are no values either, since Pyomo would load them as a solution.
    """
    count = int(header.options[0]) if header.options and header.options[0] in list("0123456789") else 0
    options = header.options[1 : 1 + count]
    if len(options) < 3:  # ASL takes no Options block so short. Without one, it expects every dual and every value.
        lines: list[object] = [*(duals or [0] * header.constraints), *(values or [0] * header.variables)]
    else:
        values = [] if code == LIMIT_WITHOUT_A_POINT else values
        # A second option of 3 means that a tolerance follows, which comes after the counts here and counts as two.
        tolerance = header.options[1 + count : 2 + count] if options[1] == "3" else []
        counts = [header.constraints, len(duals), header.variables, len(values)]
        lines = ["Options", len(options) + 2 * len(tolerance), *options, *counts, *tolerance, *duals, *values]
    lines.append(f"objno 0 {code}")
    for kind in () if bound is None else _REAL_SUFFIXES[: 1 + (header.objectives > 0)]:
        lines += [f"suffix {kind} 1 {len(_BOUND) + 1} 0 0", _BOUND, f"0 {bound!r}"]
    return "".join(f"{line}\n" for line in [_one_line(message), "", *lines])
