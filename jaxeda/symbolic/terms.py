"""The nonlinear terms of a lifted model, w = f(a, b): their derivatives, ranges and shapes, for many at once.

A *curve* is a function of one number, and its term is the perspective b f(a / b). Mostly b is the constant 1.
`p` is a term's own number, such as an exponent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxeda.model.variables import Floats
from jaxeda.symbolic.linear import Box, Flags

_TINY = 1e-290
JUMP_ROUNDING = 1e-13  # How far the model may round the operand of a jump, as a share of what went into it.


class Partials(NamedTuple):
    value: Any
    a: Any
    b: Any
    aa: Any = 0.0
    ab: Any = 0.0
    bb: Any = 0.0


class Shape(NamedTuple):
    """What holds all over a box. `way_a` is 1 if the term never falls as a rises, -1 if it never rises, or else 0."""

    convex: Any = False
    concave: Any = False
    way_a: Any = 0
    way_b: Any = 0


class Kind:
    """`image` and `preimage` may give too wide a range, and NaN where they know nothing."""

    jumps = False

    def value(self, a: Floats, b: Floats, p: Floats) -> Floats:
        raise NotImplementedError

    def partials(self, a: Floats, b: Floats, p: Floats) -> Partials:
        return Partials(self.value(a, b, p), 0.0, 0.0)

    def image(self, a: Box, b: Box, p: Floats) -> Box:
        raise NotImplementedError

    def preimage(self, w: Box, a: Box, b: Box, p: Floats) -> tuple[Box, Box]:
        return a, b

    def shape(self, a: Box, b: Box, p: Floats) -> Shape:
        return Shape()


def times(a: Box, b: Box) -> Box:
    corners = np.array([first * second for first in a for second in b])
    corners[np.isnan(corners)] = 0  # 0 × ∞
    return Box(corners.min(axis=0), corners.max(axis=0))


def _over(a: Box, b: Box) -> Box:
    return _where((b.lower > 0) | (b.upper < 0), times(a, Box(1 / b.upper, 1 / b.lower)))


def _where(known: Flags, box: Box) -> Box:
    return Box(np.where(known, box.lower, -np.inf), np.where(known, box.upper, np.inf))


def _sign(a: Box) -> Any:
    return np.where(a.lower >= 0, 1, np.where(a.upper <= 0, -1, 0))


def _magnitude(a: Box) -> Box:
    return Box(np.maximum(np.maximum(a.lower, -a.upper), 0), np.maximum(a.upper, -a.lower))


class _Product(Kind):
    def value(self, a: Floats, b: Floats, p: Floats) -> Floats:
        return a * b

    def partials(self, a: Floats, b: Floats, p: Floats) -> Partials:
        return Partials(a * b, b, a, ab=1.0)

    def image(self, a: Box, b: Box, p: Floats) -> Box:
        return times(a, b)

    def preimage(self, w: Box, a: Box, b: Box, p: Floats) -> tuple[Box, Box]:
        return _over(w, b), _over(w, a)

    def shape(self, a: Box, b: Box, p: Floats) -> Shape:
        return Shape(way_a=_sign(b), way_b=_sign(a))


class _Maximum(Kind):
    """`p` is a floor that the term is known to keep to, as |a| does to 0."""

    def value(self, a: Floats, b: Floats, p: Floats) -> Floats:
        return np.maximum(a, b)

    def partials(self, a: Floats, b: Floats, p: Floats) -> Partials:
        return Partials(np.maximum(a, b), 1.0 * (a >= b), 1.0 * (a < b))

    def image(self, a: Box, b: Box, p: Floats) -> Box:
        return Box(np.maximum(np.maximum(a.lower, b.lower), p), np.maximum(a.upper, b.upper))

    def preimage(self, w: Box, a: Box, b: Box, p: Floats) -> tuple[Box, Box]:
        return (Box(np.full(len(p), -np.inf), w.upper),) * 2

    def shape(self, a: Box, b: Box, p: Floats) -> Shape:
        return Shape(True, (a.lower >= b.upper) | (b.lower >= a.upper), 1, 1)


class _Hypotenuse(Kind):
    def value(self, a: Floats, b: Floats, p: Floats) -> Floats:
        return np.hypot(a, b)

    def partials(self, a: Floats, b: Floats, p: Floats) -> Partials:
        h = np.maximum(value := np.hypot(a, b), 1e-12)
        return Partials(value, a / h, b / h, b * b / h**3, -a * b / h**3, a * a / h**3)

    def image(self, a: Box, b: Box, p: Floats) -> Box:
        return Box(*np.hypot(_magnitude(a), _magnitude(b)))

    def preimage(self, w: Box, a: Box, b: Box, p: Floats) -> tuple[Box, Box]:
        return (Box(-w.upper, w.upper),) * 2

    def shape(self, a: Box, b: Box, p: Floats) -> Shape:
        return Shape(convex=True, way_a=_sign(a), way_b=_sign(b))


class _Negative(Kind):
    """1 if a < 0, and else 0. `p` is 1 if a is exactly a whole number. Otherwise either may hold within −p of 0."""

    jumps = True

    def value(self, a: Floats, b: Floats, p: Floats) -> Floats:
        return (a < 0).astype(float)

    def image(self, a: Box, b: Box, p: Floats) -> Box:
        margin = np.maximum(-p, 0)
        return Box((a.upper < -margin).astype(float), (a.lower < margin).astype(float))

    def preimage(self, w: Box, a: Box, b: Box, p: Floats) -> tuple[Box, Box]:
        return Box(np.where(w.upper < 0.5, np.minimum(p, 0), -np.inf), np.where(w.lower > 0.5, -p, np.inf)), b

    def shape(self, a: Box, b: Box, p: Floats) -> Shape:
        return Shape(way_a=-1)


class _Floor(Kind):
    """`p` is 1 if a is exact. Otherwise a may be off by −p, and by a share of its own size."""

    jumps = True

    def value(self, a: Floats, b: Floats, p: Floats) -> Floats:
        return np.floor(a)

    def image(self, a: Box, b: Box, p: Floats) -> Box:
        return Box(*np.floor(blurred(a, p)))

    def preimage(self, w: Box, a: Box, b: Box, p: Floats) -> tuple[Box, Box]:
        return blurred(Box(w.lower, w.upper + 1), p), b

    def shape(self, a: Box, b: Box, p: Floats) -> Shape:
        return Shape(way_a=1)


def blurred(a: Box, p: Floats) -> Box:
    """The range of a floor's operand, with its margin."""
    margins = (np.where(p > 0, 0, JUMP_ROUNDING * np.abs(end) - p) for end in a)
    return Box(a.lower - next(margins), a.upper + next(margins))


class Curve(Kind):
    """On each side of `turn`, neither its slope nor its curvature changes sign."""

    def __init__(
        self,
        height: Callable[..., Any],
        derivatives: Callable[..., tuple[Any, Any]],
        inverse: Callable[..., Any] | None = None,
        turn: float = 0.0,
    ) -> None:
        self.height, self._derivatives, self._inverse, self._turn = height, derivatives, inverse, turn

    def value(self, a: Floats, b: Floats, p: Floats) -> Floats:
        b = np.maximum(b, _TINY)
        return b * self.height(a / b, p)

    def partials(self, a: Floats, b: Floats, p: Floats) -> Partials:
        r = a / (b := np.maximum(b, _TINY))
        height, (slope, curvature) = self.height(r, p), self._derivatives(r, p)
        curvature = curvature / b
        return Partials(b * height, slope, height - r * slope, curvature, -r * curvature, r * r * curvature)

    def image(self, a: Box, b: Box, p: Floats) -> Box:
        b = Box(*np.maximum(b, _TINY))
        return times(self._heights(_over(a, b), p), b)

    def preimage(self, w: Box, a: Box, b: Box, p: Floats) -> tuple[Box, Box]:
        if self._inverse is None:
            return a, b
        ends = self._inverse(np.array([w.lower - _TINY, w.upper + _TINY]), p)  # A value may have underflowed.
        return _where(_is_one(b) & (self.shape(a, b, p).way_a != 0), Box(ends.min(axis=0), ends.max(axis=0))), b

    def shape(self, a: Box, b: Box, p: Floats) -> Shape:
        r = _over(a, Box(*np.maximum(b, _TINY)))
        left, right = r.lower < self._turn, r.upper > self._turn
        sides = self._turn + np.where([left, ~right & left], -0.25, 0.25)
        slope, curvature = self._derivatives(sides, p)
        way = np.where((slope > 0).all(axis=0), 1, np.where((slope < 0).all(axis=0), -1, 0))
        return Shape((curvature > 0).all(axis=0), (curvature < 0).all(axis=0), way)

    def _heights(self, r: Box, p: Floats) -> Box:
        heights = self.height(np.array([*r, np.clip(self._turn, *r)]), p)
        return _where(~np.isnan(heights).any(axis=0), Box(heights.min(axis=0), heights.max(axis=0)))


def _is_one(b: Box) -> Flags:
    return (b.lower == 1) & (b.upper == 1)


class _Power(Curve):
    def __init__(self) -> None:
        super().__init__(
            lambda r, p: r**p,
            lambda r, p: (p * r ** (p - 1), p * (p - 1) * r ** (p - 2)),
            lambda w, p: np.maximum(w, 0) ** (1 / p),
        )

    def preimage(self, w: Box, a: Box, b: Box, p: Floats) -> tuple[Box, Box]:
        size, even = super().preimage(w, Box(0 * p, 0 * p + 1), b, p)[0], p % 2 == 0
        return _where((a.lower >= 0) | even, Box(np.where(a.lower >= 0, size.lower, -size.upper), size.upper)), b

    def shape(self, a: Box, b: Box, p: Floats) -> Shape:
        whole, (convex, concave, way, _) = ~_has_pole(a, p), super().shape(a, b, p)
        return Shape(convex & whole, concave & whole, way * whole, 1 * ((p > 0) & (p < 1)))

    def _heights(self, r: Box, p: Floats) -> Box:
        return _where(~_has_pole(r, p), super()._heights(Box(r.lower + 0.0, r.upper + 0.0), p))  # No -0.


def _has_pole(a: Box, p: Floats) -> Flags:
    return (p < 0) & (a.lower < 0) & (a.upper >= 0)


class _Wave(Curve):
    """`peak` is where it is 1."""

    def __init__(self, height: Callable[..., Any], slope: Callable[..., Any], peak: float) -> None:
        super().__init__(lambda r, p: height(r), lambda r, p: (slope(r), -height(r)), turn=peak)

    def shape(self, a: Box, b: Box, p: Floats) -> Shape:
        return Shape()

    def _heights(self, r: Box, p: Floats) -> Box:
        def passes(at: float) -> Any:
            return np.floor((r.upper - at) / (2 * np.pi)) >= np.ceil((r.lower - at) / (2 * np.pi))

        ends = self.height(np.array(r), p)
        lower = np.where(passes(self._turn + np.pi), -1, ends.min(axis=0))
        return Box(lower, np.where(passes(self._turn), 1, ends.max(axis=0)))


PRODUCT, MAXIMUM, HYPOTENUSE, NEGATIVE, FLOOR = _Product(), _Maximum(), _Hypotenuse(), _Negative(), _Floor()
POWER, SINE, COSINE = _Power(), _Wave(np.sin, np.cos, np.pi / 2), _Wave(np.cos, lambda r: -np.sin(r), 0.0)
EXP = Curve(lambda r, p: np.exp(r), lambda r, p: (np.exp(r),) * 2, lambda w, p: np.log(np.maximum(w, 0)))
LOG = Curve(lambda r, p: np.log(r), lambda r, p: (1 / r, -1 / r**2), lambda w, p: np.exp(w))
ENTROPY = Curve(lambda r, p: r * np.log(r + _TINY), lambda r, p: (1 + np.log(r), 1 / r), turn=np.exp(-1))
TANH = Curve(lambda r, p: np.tanh(r), lambda r, p: (np.cosh(r) ** -2, -2 * np.tanh(r) * np.cosh(r) ** -2))
ATAN = Curve(lambda r, p: np.arctan(r), lambda r, p: (1 / (1 + r * r), -2 * r / (1 + r * r) ** 2))
KINDS = (PRODUCT, MAXIMUM, HYPOTENUSE, NEGATIVE, FLOOR, POWER, SINE, COSINE, EXP, LOG, ENTROPY, TANH, ATAN)


class Terms:
    """Column `w` of each is a function of columns `a` and `b`. `kind` counts in `KINDS`."""

    def __init__(self, kind: Any, w: Any, a: Any, b: Any, p: Floats) -> None:
        self.kind, self.w, self.a, self.b, self.p = kind, w, a, b, p
        self.groups = [(KINDS[number], np.flatnonzero(kind == number)) for number in np.unique(kind)]

    def __len__(self) -> int:
        return len(self.kind)

    def at(self, index: Any) -> "Terms":
        return Terms(*(part[index] for part in (self.kind, self.w, self.a, self.b, self.p)))

    def are(self, *kinds: Kind) -> Flags:
        return np.array([kind in kinds for kind in KINDS])[self.kind]

    @property
    def are_curves(self) -> Flags:
        return self.are(*(kind for kind in KINDS if isinstance(kind, Curve)))

    @property
    def are_jumps(self) -> Flags:
        return self.are(NEGATIVE, FLOOR)

    def are_undecided(self, a: Floats) -> Flags:
        """Which are jumps that, at these operands, may take either side."""
        point = Box(a, a)
        least, most = np.where(self.are(FLOOR), *(kind.image(point, point, self.p) for kind in (FLOOR, NEGATIVE)))
        return self.are_jumps & (least < most)

    def values(self, a: Floats, b: Floats) -> Floats:
        found = np.empty(len(self))
        for kind, at in self.groups:
            found[at] = kind.value(a[at], b[at], self.p[at])
        return found

    def partials(self, a: Floats, b: Floats) -> Partials:
        return Partials(*self._gathered(6, lambda kind, at: kind.partials(a[at], b[at], self.p[at])))

    def images(self, box: Box) -> Box:
        return Box(*self._gathered(2, lambda kind, at: kind.image(box.at(self.a[at]), box.at(self.b[at]), self.p[at])))

    def preimages(self, box: Box) -> tuple[Box, Box]:
        def of(kind: Kind, at: Any) -> tuple[Floats, ...]:
            a, b = kind.preimage(box.at(self.w[at]), box.at(self.a[at]), box.at(self.b[at]), self.p[at])
            return *a, *b

        ends = self._gathered(4, of)
        return Box(*ends[:2]), Box(*ends[2:])

    def shapes(self, box: Box) -> Shape:
        found = self._gathered(4, lambda kind, at: kind.shape(box.at(self.a[at]), box.at(self.b[at]), self.p[at]))
        return Shape(found[0] > 0, found[1] > 0, found[2], found[3])

    def _gathered(self, count: int, of: Callable[[Kind, Any], tuple[Any, ...]]) -> Floats:
        found = np.empty((count, len(self)))
        for kind, at in self.groups:
            for whole, part in zip(found, of(kind, at), strict=True):
                whole[at] = part
        return found
