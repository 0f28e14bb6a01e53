import csv
import math
import struct
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxeda
from jaxeda import NlError, read_nl
from jaxeda.core.arrays import on_host
from jaxeda.model.problem import flat_of

X, Y = 0.75, -2.5
SOLVED = "binary_diet binary_st_miqp5 commonexpr1 commonexpr2 suffixes if_then_else"
SOLVED += " unary_functions ex1224 infeasible unbounded noobj nlobj min_max_abs sos1a sos2a"
OF_SCIP = {"sos1a.nl": "0.72", "sos2a.nl": "0.1"}  # The index expects a refusal of these.


def written(folder, text, name="model.nl"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def index(shared):
    rows = csv.DictReader((shared / "data" / "nl_format" / "index.csv").read_text().splitlines())
    return {row["file"]: row["expected"] for row in rows} | OF_SCIP


@pytest.mark.parametrize("name", SOLVED.split())
def test_a_public_file_gives_the_result_in_its_index(name, shared, unoptimised):
    expected, result = index(shared)[f"{name}.nl"], jaxeda.solve(read_nl(shared / "data" / "nl_format" / f"{name}.nl"))
    if expected in ("infeasible", "unbounded"):
        assert result.status == {"infeasible": "no_feasible_point", "unbounded": "likely_unbounded"}[expected]
    else:
        assert result.feasible and result.objective == pytest.approx(float(expected), abs=1e-4, rel=1e-6)


def test_the_other_public_files_are_refused_by_name(shared):
    for file, expected in index(shared).items():
        if file.removesuffix(".nl") not in SOLVED.split():
            with pytest.raises(NlError, match=f"does not solve models with (the )?{expected.removeprefix('refuse: ')}"):
                read_nl(shared / "data" / "nl_format" / file)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("o1 v0 v1", X - Y),
        ("o4 v1 v0", math.fmod(Y, X)),
        ("o5 v0 v1", X**Y),
        ("o5 v1 n-3", Y**-3),
        ("o5 v1 n7", Y**7),
        ("o6 v0 v1", X - Y),
        ("o11 3 v0 v1 s1", Y),
        ("o12 3 v0 v1 l1", 1),
        ("o14 o3 o2 n40 v0 n10", 3),
        ("o48 v0 v1", math.atan2(X, Y)),
        ("o55 v1 v0", -3),
        ("o56 o2 n1001 v0 n2", 750),
        ("o57 v1 n0", -2),
        ("o57 n2.5 n0", 2),
        ("o58 n0.29 n2", 0.29),
        ("o56 n0.29 n0", 0.29),
        ("o79 v1", 1 / (1 + math.exp(2.5))),
        ("o80 v1 n1.5", -(2.5**1.5)),
        ("o58 v0 n1", 0.7),
        ("o64 3 n-1 n-2 n2 n1 n5 v1", -2 * 2 + 0.5),
        ("o35 o20 o29 v1 v0 o34 o30 v0 v0 v0 o43 v1", X),
        ("o35 o70 3 o28 v0 v1 o24 v0 v0 o73 o22 v0 v1 o23 v1 v0 n1 n2", 2),
        ("o0 o76 v0 n3 o0 o77 v1 o78 n2 v0", X**3 + Y**2 + 2**X),
    ],
)
def test_operators_that_pyomo_does_not_write(expression, value, nl_text, tmp_path):
    assert read_nl(written(tmp_path, nl_text(expression))).evaluate({"v0": X, "v1": Y}).objective == pytest.approx(
        value
    )


@pytest.mark.quick
def test_symbolic_derivatives_match_jaxs(nl_text, tmp_path, x64):
    names = "tanh tan sqrt sinh sin log10 log exp cosh cos atanh atan asinh asin acos abs"
    codes = dict(zip(names.split(), [*range(37, 48), 49, 50, 51, 53, 15], strict=True))
    terms = [f"o2 n{code} o{code} o2 v0 v1" for code in codes.values()]
    terms += [
        "o52 o3 v0 v1",
        "o48 v0 v1",
        "o79 o2 v0 v1",
        "o80 o1 v1 v0 o0 n2 v0",
        "o5 v0 v1",
        "o4 o2 v0 v0 v1",
        "o12 2 o2 v0 v0 v1",
        "o35 o22 v0 v1 o43 o16 v0 o5 v0 n2.5",
    ]

    def formula(z):
        x, y = z
        more = jnp.acosh(x / y) + jnp.atan2(x, y) + x**y + jnp.fmod(x * x, y) + jnp.maximum(x * x, y) + x**2.5
        more += jax.nn.sigmoid(x * y) - (x - y) ** (2 + x)
        return more + sum(code * getattr(jnp, name)(x * y) for name, code in codes.items())

    model, z = (
        flat_of(read_nl(written(tmp_path, nl_text(f"o54 {len(terms)} {' '.join(terms)}")))).model(),
        jnp.array([0.9, 0.5]),
    )
    found = jax.jit(jax.vmap(model.derivatives, (0, None, None)))(
        jnp.stack([z / 2, z])[..., None], jnp.full((1, 1), 2.0), jnp.zeros(1)
    )
    with on_host():
        in_numpy = model.derivatives(np.array(z)[:, None], np.full((1, 1), 2.0), np.zeros(1))
    expected = jax.jit(lambda z: (formula(z), jax.grad(formula)(z), 2 * jax.hessian(formula)(z)))(z)
    for ours, also, theirs in zip(found, in_numpy, expected, strict=True):
        np.testing.assert_allclose(np.squeeze(also), theirs, rtol=1e-10)
        np.testing.assert_allclose(np.squeeze(ours[1]), theirs, rtol=1e-10)


def test_a_defined_variable_may_come_after_its_use(nl_text, tmp_path):
    later = "V3 1 0\n2 10\no44\nv2\nV2 1 0\n0 2\nv1\n"
    problem = read_nl(written(tmp_path, nl_text("o2 v3 v2", defined=2, extra=later)))
    assert problem.evaluate({"v0": X, "v1": Y}).objective == pytest.approx((10 * -1 + math.exp(-1)) * -1)
    with pytest.raises(NlError, match="defined by itself"):
        read_nl(written(tmp_path, nl_text("v2", defined=1, extra="V2 0 0\no44\nv2\n")))


@pytest.mark.parametrize("order", "<>")
def test_a_binary_file_in_either_byte_order(order, nl_text, tmp_path):
    header = "b" + nl_text("").partition("O0")[0][1:].replace(" 0 0 0 1", f" 0 0 {1 + (order == '>')} 1")
    body = struct.pack(f"{order}ciicicicdcccd", b"O", 0, 1, b"o", 2, b"v", 1, b"n", 1.5, b"b", b"3", b"2", -3)
    problem = read_nl(written(tmp_path, header.encode() + body))
    assert (problem.maximize, problem.variables["v1"].low, problem.evaluate({"v0": X, "v1": Y}).objective) == (
        True,
        -3,
        1.5 * Y,
    )


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: (text + "\n \n\n").encode(),
        lambda text: (text.rstrip() + " " * text.startswith("g3")).encode(),
    ],
)
def test_files_as_people_save_them(saved, nl_text, tmp_path):
    written(tmp_path, saved("größe[a b]\nlänge\n"), "my modèl.v2.col")
    problem = read_nl(written(tmp_path, saved(nl_text("o3 v0#größe v1")), "my modèl.v2.nl"))
    assert problem.evaluate({"größe[a b]": X, "länge": Y}).objective == X / Y


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_another_encoding_is_named_as_the_cause(encoding, nl_text, tmp_path):
    written(tmp_path, "größe\nlänge\n".encode(encoding), "model.col")
    with pytest.raises(NlError, match="UTF-8"):
        read_nl(written(tmp_path, nl_text("o3 v0#größe v1").encode(encoding), "model.nl"))


def test_a_long_chain_is_flat_and_deep_nesting_is_refused(nl_text, tmp_path):
    chain = read_nl(written(tmp_path, nl_text("o0 v0 " * 20_000 + "o2 v1 " * 3000 + "n2")))
    assert chain.evaluate({"v0": 1, "v1": -1}).objective == 20_002
    with pytest.raises(NlError, match="line 1012: .*nested deeper"):
        read_nl(written(tmp_path, nl_text("o41 " * 5000 + "v0")))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (" 2 0 1", " 2000000000 0 1", "line 2: .*past the limit"),
        (" 2 0 1", " 2 4000 1", "promises more"),
        ("v1\n", "v7\n", "line 14: variable 7"),
        ("o3\n", "o99\n", "line 12: unknown operator"),
        ("o3\n", "o54\n999999999999\n", "past the limit"),
        ("0 -9 9\n0", "0 -9 nine\n0", "line 16: expected a number"),
        ("0 -9 9\n0", "0 9 -9\n0", "'v0'.*reversed"),
        ("g3", "<html>", "not an .nl file"),
    ],
)
def test_a_malformed_file_is_refused_in_little_memory(old, new, cause, nl_text, tmp_path):
    path = written(tmp_path, nl_text("o3 v0 v1").replace(old, new))
    tracemalloc.start()
    with pytest.raises(NlError, match=cause):
        read_nl(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**26


def test_a_file_cut_off_at_any_line_is_refused(samples, tmp_path):
    lines = (samples / "plant.nl").read_text().splitlines(keepends=True)
    for count in range(len(lines)):
        with pytest.raises(NlError, match=r"line \d+"):
            read_nl(written(tmp_path, "".join(lines[:count])))


def test_a_file_cut_off_at_any_byte_of_its_last_number_is_refused(nl_text, tmp_path):
    whole = nl_text("o0 v0 v1").removesuffix("9\n") + "1.25e+10\n"
    assert read_nl(written(tmp_path, whole)).variables["v1"].high == 1.25e10
    for lost in range(1, 10):
        with pytest.raises(NlError, match="line 17: .*(cut off|ends too soon)"):
            read_nl(written(tmp_path, whole[:-lost]))


@pytest.mark.parametrize("suffixes", [("NL", "COL", "ROW"), ("nl", "Col", "row")])
def test_names_are_found_whatever_the_case_of_the_suffix(suffixes, samples, tmp_path):
    texts = (samples / "plant.nl").read_text(), "a\nb\nc\n", "first\nsecond\ncost\n"
    paths = [written(tmp_path, text, f"PLANT.{suffix}") for text, suffix in zip(texts, suffixes, strict=True)]
    problem = read_nl(paths[0])
    assert list(problem.variables) == ["a", "b", "c"]
    assert {*flat_of(problem).functions.inequality_names, *flat_of(problem).functions.equality_names} == {
        "first",
        "second",
    }


junk = st.binary(max_size=3) | st.sampled_from(
    [b"\n", b"-1", b"1e999", b"9" * 30, b"o54\n", b"v", b"nan", b"\xff\xfe", b"V9 0 0\n"]
)


@settings(max_examples=600)
@given(st.booleans(), st.lists(st.tuples(st.floats(0, 1), st.integers(0, 6), junk), min_size=1, max_size=3))
def test_damage_only_ever_gives_the_readers_own_error(samples, tmp_path_factory, binary, edits):
    data, public = (samples / "plant.nl").read_bytes(), samples.parents[2] / "shared/data/nl_format/binary_st_miqp5.nl"
    data = bytearray(public.read_bytes() if binary and public.exists() else data)
    for where, length, insert in edits:
        data[int(where * len(data)) : int(where * len(data)) + length] = insert
    try:
        assert read_nl(written(tmp_path_factory.getbasetemp(), bytes(data))).variables
    except NlError as error:
        assert "model.nl" in str(error)
