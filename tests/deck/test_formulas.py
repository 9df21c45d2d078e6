import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from parqlb.errors import InputError
from parqlb.keys.formula import FUNCTION_ALIASES, FUNCTIONS, MAX_TERMS, coordinate
from parqlb.keys.parser import MAX_LENGTH, MAX_NESTING, parse_formula

X, Y = np.linspace(-1.9, 2.3, 7).reshape(-1, 1), np.linspace(0.2, 0.9, 5).reshape(1, -1)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)


def parse(text):
    def lookup(name):
        if name not in ("x", "y"):
            raise InputError(f"unknown name {name}")
        return coordinate(name)

    return parse_formula(text, lookup)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 + 3*4", 14),
        ("8 - 4 - 2", 2),
        ("8 / 4 / 2", 1),
        ("1/2", 0.5),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2*3^2 + 1", 19),
        ("2**-1 * 4", 2),
        ("7 % 4 + 7 // 4", 4),
        ("1.0d-2", 0.01),
        ("1D3 + .5 + 2. + 1_000", 2002.5),
        ("−3 × 2²", -12),
        ("10⁻²", 0.01),
        ("np.sqrt(9) + SQRT(16) + math.cos(0)", 8),
        ("2i * 2j", -4),
        ("(1 < 2) + (2 < 3) - (3 <= 2)", 2),
        ("-(1 < 2)", -1),
        ("3 > 2 > 1", 1),
        ("1 < 3 < 2", 0),
        ("1 > 0 & 2 > 3", 0),
        ("1 or 1 and 0", 1),
        ("not 1 > 2", 1),
        ("where(0, 1/0, 5)", 5),
        ("heaviside(0) + heaviside(0, 1)", 1.5),
        ("erf(0.5)", math.erf(0.5)),
        ("sech(1)", 1 / math.cosh(1)),
    ],
)
def test_values(text, value):
    assert parse(text).value == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize("name", sorted({*FUNCTIONS, *FUNCTION_ALIASES} - {"erf", "sech", "ln"}))
def test_each_function_is_numpys_of_that_name(name):
    arity = FUNCTIONS[FUNCTION_ALIASES.get(name, name)].arity
    formula = parse(f"{name}({', '.join(['x', 'y', '1'][:arity])})")
    function = getattr(np, {"min": "fmin", "max": "fmax"}.get(name, name))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(formula(X, Y), function(*[X, Y, 1][:arity]), rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "shape"),
    [("3", (1, 1)), ("x**2", (7, 1)), ("2^y", (1, 5)), ("x > 0", (7, 1)), ("x*y", (7, 5))],
)
def test_an_unused_axis_keeps_length_one(text, shape):
    assert parse(text)(X, Y).shape == shape


def test_a_comparison_does_not_hide_an_undefined_value():
    for text in ("sqrt(x) > 1", "where(sqrt(x), 1, 2)"):
        assert np.array_equal(np.isnan(parse(text)(X, Y)), X < 0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9**9**9**9", "overflows"),
        ("x + 1/9^9^9^9", "overflows"),
        ("1e999", "overflows"),
        ("0,01", "decimal comma"),
        ("cos(0,5*x)", "decimal comma"),
        ("(1,5 + x)", "decimal comma"),
        ("2x", "* is missing between 2 and x"),
        ("x(1 + y)", "a product is written x*("),
        ("200 nm", "without its unit"),
        ("50%", "write 50% as 0.5"),
        ("coss(x)", "did you mean cos?"),
        ("hypot(x)", "takes 2 arguments, not 1"),
        ("(x + 1", "not closed"),
        ("x + 1)", "never opened"),
        ("x +", "missing at the end"),
        ("x = 1", "=="),
        ("1j*x < 1", "needs real values"),
        ("__import__('os')", "has no meaning"),
        ("x.real", "has no meaning"),
        ("[x for x in y]", "has no meaning"),
        ("exec(x)", "unknown function"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(InputError) as caught:
        parse(text)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("opening", "closing"),
    [("(", ")"), ("-", ""), ("y^", ""), ("abs(", ")"), ("(y or y and y < y + y * ", ")")],
)
def test_nesting_ends_at_the_stated_limit(opening, closing):
    assert np.isfinite(parse(opening * MAX_NESTING + "y" + closing * MAX_NESTING)(X, Y)).all()
    with pytest.raises(InputError, match=f"nested {MAX_NESTING} deep"):
        parse(opening * (MAX_NESTING + 1) + "y" + closing * (MAX_NESTING + 1))


def test_length_ends_at_the_stated_limit():
    terms = MAX_LENGTH // 2
    np.testing.assert_allclose(parse("+x" * terms)(X, Y), terms * X)
    with pytest.raises(InputError, match=f"{MAX_LENGTH} characters"):
        parse("+x" * terms + " ")


def test_a_short_formula_cannot_grow_without_bound():
    with pytest.raises(InputError, match=f"{MAX_TERMS} terms"):
        parse("(0 < " * 30 + "x" + " < 1)" * 30)


def expressions(leaves, operators, functions):
    """Random text with few brackets, so that precedence decides its meaning."""
    return st.recursive(
        st.sampled_from(leaves),
        lambda inner: (
            st.builds("{} {} {}".format, inner, st.sampled_from(operators), inner)
            | st.builds("{}({})".format, st.sampled_from(functions), inner)
            | st.builds("-{}".format, inner)
        ),
        max_leaves=12,
    )


ARITHMETIC = ["+", "-", "*", "/", "**"]
LEAVES = ["x", "y", "2.0", "0.5", "3.0", "1e-1"]


@seeded
@given(expressions(LEAVES, ARITHMETIC, ["", "", "tanh", "exp", "abs"]))
def test_formulas_mean_what_they_mean_in_python(text):
    names = {"x": 0.7, "y": 1.3, "tanh": math.tanh, "exp": math.exp}
    try:
        expected = eval(text, names)
        value = parse(text.replace("**", "^"))(0.7, 1.3).item()
    except (ArithmeticError, TypeError):
        assume(False)
    assume(isinstance(expected, float) and math.isfinite(value) and abs(expected) < 1e6)
    assert value == pytest.approx(expected, rel=1e-9, abs=1e-9)


def parsed_or_skipped(text):
    try:
        return parse(text)
    except InputError:
        assume(False)


EVERYTHING = expressions(
    [*LEAVES, "(1j*x)", "(0.3 + 2j)"],
    [*ARITHMETIC, *ARITHMETIC, "%", "<", "==", "and", "or"],
    ["", "", "sin", "exp", "abs", "sqrt", "not "],
)


@seeded
@given(EVERYTHING)
def test_the_canonical_text_is_the_same_formula(text):
    formula = parsed_or_skipped(text)
    assume("nan" not in formula.text and "inf" not in formula.text)
    again = parse(formula.text)
    assert again.text == formula.text
    assert np.iscomplexobj(formula(X, Y)) == formula.is_complex
    np.testing.assert_array_equal(again(X, Y), formula(X, Y))


@seeded
@given(EVERYTHING)
def test_a_value_has_the_same_bits_in_any_block(text):
    formula = parsed_or_skipped(text)
    x, y = np.arange(-9, 10).reshape(-1, 1) / 2, np.arange(-5, 6).reshape(1, -1) / 3
    whole = np.broadcast_to(formula(x, y), (19, 11))
    for rows, columns in np.s_[:, 7:8], np.s_[10:11, :], np.s_[13:14, 2:3], np.s_[3:16, 1:8]:
        part = whole[rows, columns]
        np.testing.assert_array_equal(
            np.broadcast_to(formula(x[rows], y[:, columns]), part.shape), part
        )


@seeded
@given(st.text("xy019.,ej+-*/^%<>=&|~() ²−", max_size=14) | st.text(max_size=8))
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        assert parse(text)(X, Y).ndim == 2
    except InputError as error:
        assert error.message
