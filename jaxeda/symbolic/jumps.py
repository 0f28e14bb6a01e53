"""How near to a jump rounding may decide the side. Within that margin, presolve and the masters allow both sides."""

import numpy as np

from jaxeda.symbolic.lifted import Lifted
from jaxeda.symbolic.linear import Box
from jaxeda.symbolic.terms import FLOOR, JUMP_ROUNDING, NEGATIVE


def set_margins(model: Lifted, ranges: Box) -> None:
    """Give each jump with an inexact operand its margin, in place. `ranges` must hold every column.

    A sum is off by a share of what cancels in it, which is the lesser of its positive and its negative parts.
    """
    rows, terms = model.rows, model.terms
    least, most = rows.ends(ranges)
    read, constant = rows.column != model.defines[rows.row], -rows.upper
    positive = rows.sums(np.where(read, np.maximum(most, 0), 0)) + np.maximum(constant, 0)
    negative = rows.sums(np.where(read, np.maximum(-least, 0), 0)) + np.maximum(-constant, 0)
    cancelling = np.clip(np.minimum(ranges.upper, -ranges.lower), 0, None)
    defining = model.defines >= 0
    of_sums = np.minimum(positive, negative)
    cancelling[model.defines[defining]] = np.where(np.isfinite(of_sums), of_sums, np.abs(constant))[defining]
    inexact = terms.are(NEGATIVE, FLOOR) & (terms.p < 0)
    terms.p[inexact] = -JUMP_ROUNDING * np.nan_to_num(cancelling, posinf=0)[terms.a[inexact]]
