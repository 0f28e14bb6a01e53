import warnings

import numpy as np

from jaxeda import Problem, Real
from jaxeda.methods.mip.neighbourhoods import Neighbourhoods
from jaxeda.symbolic.terms import PRODUCT


def test_a_product_of_a_column_with_itself_is_covered_without_a_warning(presolved):
    model = presolved(Problem({"x": Real(-1, 2), "y": Real(-3, 1)}, lambda v: v["x"] * v["y"]))
    terms = model.model.terms
    (product,) = np.flatnonzero(terms.are(PRODUCT))
    terms.b[product] = terms.a[product]  # As when presolve finds that the factors are equal.
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        covers = [Neighbourhoods(model).cover(np.random.default_rng(seed)) for seed in range(8)]
    assert all(np.flatnonzero(cover).tolist() == [terms.a[product]] for cover in covers)
