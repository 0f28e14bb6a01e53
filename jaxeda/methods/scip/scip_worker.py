"""SCIP in a process of its own, which can be ended at any moment. It is run as a script, and imports nothing of ours.

It reads a model in the form that `scip.py` gives, and then points, each with all the columns and its objective. It
writes its bound, with its best point if that is new. All are pickled, since both ends are ours.
"""

import math
import os
import pickle
import sys
import threading
import time
from typing import Any

_LARGEST_SHARED, _LARGEST = 25, 400  # Expressions, by their count of nodes. A larger one gets a variable of its own.
_SECONDS_BETWEEN_REPORTS = 0.05


class Builder:
    """SCIP reformulates a model in its own way, and so gets whole expressions back where that is safe."""

    def __init__(self, scip: Any, form: dict[str, Any]) -> None:
        self._scip, self._form, self.model = scip, form, scip.Model()
        self.variables: dict[int, Any] = {}
        self._expressions: list[Any] = []
        self._sizes: list[int] = []
        for column, (kind, operands, numbers) in enumerate(form["columns"]):
            self._add(column, kind, operands, numbers)
        for columns, weights, lower, upper in form["rows"]:
            ends = (None if math.isinf(end) else end for end in (lower, upper))
            self.model.addCons(scip.ExprCons(self._sum(columns, weights, 0.0), *ends))
        objective, self.objective = self._sum(*form["objective"]), None
        if not isinstance(objective, scip.Expr):
            self.objective = self.model.addVar(lb=None)
            self.model.addCons(objective - self.objective <= 0)
        self.model.setObjective(objective if self.objective is None else self.objective)

    def _add(self, column: int, kind: str, operands: list[int], numbers: list[float]) -> None:
        size = 1 + sum(self._sizes[j] for j in operands)
        if kind == "sum":
            expression = self._sum(operands, numbers[:-1], numbers[-1])
        elif kind in ("variable", "negative", "floor", "maximum", "atan"):
            expression, size = self._variable(column), 1
            self._define(kind, expression, [self._expressions[j] for j in operands], numbers)
        else:
            expression = self._function(kind, [self._general(j) for j in operands], numbers)
        is_too_large = size > (_LARGEST_SHARED if self._form["uses"][column] > 1 else _LARGEST)
        if is_too_large or (column in self._form["isolated"] and not isinstance(expression, self._scip.Expr)):
            self.model.addCons(expression - self._variable(column) == 0)
            expression, size = self.variables[column], 1
        self._expressions.append(expression)
        self._sizes.append(size)

    def _variable(self, column: int) -> Any:
        lower, upper, is_integer = (self._form[name][column] for name in ("lower", "upper", "integer"))
        kind = "C" if not is_integer else "B" if lower >= 0 and upper <= 1 else "I"
        ends = {"lb": lower if lower > -1e19 else None, "ub": upper if upper < 1e19 else None}
        return self.variables.setdefault(column, self.model.addVar(vtype=kind, **ends))

    def _general(self, column: int) -> Any:
        """In the form whose products are not multiplied out."""
        return self._scip.scip.buildGenExprObj(self._expressions[column])

    def _sum(self, columns: list[int], weights: list[float], constant: float) -> Any:
        parts = [weight * self._expressions[j] for j, weight in zip(columns, weights, strict=True)]
        total = self._scip.quicksum(part for part in parts if isinstance(part, self._scip.Expr)) + constant
        others = [part for part in parts if not isinstance(part, self._scip.Expr)]
        while len(others) > 1:  # In pairs, since each addition copies its terms.
            others = [sum(others[i + 1 : i + 2], others[i]) for i in range(0, len(others), 2)]
        return others[0] + total if others else total

    def _function(self, kind: str, operands: list[Any], numbers: list[float]) -> Any:
        scip, (a, *rest) = self._scip, operands
        if kind in ("product", "hypotenuse"):
            return a * rest[0] if kind == "product" else scip.sqrt(a**2 + rest[0] ** 2)
        curves = {
            "absolute": abs,
            "power": lambda r: r ** numbers[0],
            "entropy": lambda r: r * scip.log(r),
            # No exponent is above 0, since SCIP takes a large number for infinity.
            "tanh": lambda r: (scip.exp(r - abs(r)) - scip.exp(-r - abs(r))) * (scip.exp(-2 * abs(r)) + 1) ** -1,
        }
        curve: Any = curves.get(kind) or getattr(scip, kind)
        return rest[0] * curve(a * rest[0] ** -1) if rest else curve(a)

    def _define(self, kind: str, w: Any, operands: list[Any], numbers: list[float]) -> None:
        """The constraints of a column that SCIP has no function for. A jump may take either side within its margin."""
        model, scip = self.model, self._scip
        if kind == "negative":
            model.addConsIndicator(operands[0] <= -numbers[0], w)
            model.addConsIndicator(-operands[0] <= max(-numbers[0], 0), w, activeone=False)
        elif kind == "floor":
            margin = max(-numbers[0], 0)
            model.addCons(scip.ExprCons(operands[0] - w, -margin, 1 + margin))
        elif kind == "maximum":
            a, b = operands
            for constraint in (a - w <= 0, b - w <= 0, a + b + abs(a - b) - 2 * w >= 0):
                model.addCons(constraint)
        elif kind == "atan":
            model.chgVarLb(w, -math.pi / 2)
            model.chgVarUb(w, math.pi / 2)
            model.addCons(scip.sin(w) - operands[0] * scip.cos(w) == 0)


class Exchange:
    """It gives SCIP the points that arrive, and reports what SCIP finds."""

    def __init__(self, builder: Builder, form: dict[str, Any], output: Any) -> None:
        self._builder, self._model, self._form, self._output = builder, builder.model, form, output
        self._reported, self._primal, self._cutoff = 0.0, math.inf, math.inf
        self.arrived: list[tuple[list[float], float]] = []

    def take(self, heuristic: Any) -> bool:
        """If SCIP refuses a point, its objective still serves as a cutoff."""
        model, builder, is_taken = self._model, self._builder, False
        while self.arrived:
            z, objective = self.arrived.pop()
            if objective < min(model.getPrimalbound(), self._cutoff):
                solution = model.createOrigSol(heuristic)
                for variable, value in [
                    *((v, z[j]) for j, v in builder.variables.items()),
                    (builder.objective, objective),
                ]:
                    if variable is not None:
                        model.setSolVal(solution, variable, value)
                if model.trySol(solution, printreason=False):
                    is_taken = True
                else:
                    self._cutoff = objective - self._form["gap"] * abs(objective)
                    model.setObjlimit(self._cutoff)
        return is_taken

    def report(self, is_last: bool = False) -> None:
        model, point = self._model, None
        if not is_last and time.perf_counter() < self._reported + _SECONDS_BETWEEN_REPORTS:
            return
        if model.getNSols() and (primal := model.getSolObjVal(best := model.getBestSol())) < self._primal:
            variables = self._builder.variables
            point = primal, [model.getSolVal(best, variables[j]) for j in range(self._form["variables"])]
            self._primal = primal
        status, bound = model.getStatus() if is_last else "", model.getDualbound()
        bound = math.inf if status == "infeasible" else -math.inf if abs(bound) >= 1e19 else bound
        pickle.dump((min(bound, self._cutoff), point), self._output)
        self._output.flush()
        self._reported = time.perf_counter()


def main() -> None:
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # SCIP's libraries print, whatever it is told.
    import pyscipopt as scip

    builder = Builder(scip, form := pickle.load(sys.stdin.buffer))
    model, exchange, timing = builder.model, Exchange(builder, form, output), scip.SCIP_HEURTIMING

    def listen() -> None:
        try:
            while True:
                exchange.arrived.append(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)  # Its parent has gone.

    class Heuristic(scip.Heur):
        def heurexec(self, *_: Any) -> dict[str, Any]:
            is_taken = exchange.take(self)
            exchange.report()
            return {"result": scip.SCIP_RESULT.FOUNDSOL if is_taken else scip.SCIP_RESULT.DIDNOTFIND}

    threading.Thread(target=listen, daemon=True).start()
    mask = timing.BEFORENODE | timing.DURINGLPLOOP | timing.AFTERLPNODE
    model.includeHeur(Heuristic(), "jaxeda", "points from jaxeda's own search", "j", priority=10**7, timingmask=mask)
    model.hideOutput()
    model.setParam("limits/gap", form["gap"])
    model.optimizeNogil()
    exchange.report(is_last=True)
    os._exit(0)


if __name__ == "__main__":
    main()
