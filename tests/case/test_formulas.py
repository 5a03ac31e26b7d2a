import math

import firedrake as fd
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import spacetime
from spacetime.case.formulas import Formula

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)
X, Y = 0.3, -1.7


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2 + 1", 1.18),
        ("-x^2", -0.09),
        ("2^3^2", 512),
        ("1/2/4*3", 0.375),
        ("1 - x - y + 2", 4.4),
        ("y**-2", 1 / 2.89),
        ("log10(100*x/3) + log(e) + cos(pi)", 1),
        ("atan2(y, x)", math.atan2(Y, X)),
        ("(0 < x < 0.2) + 2*(y < x <= 0.3)", 2),
        ("where(x > 1 or y < 0, 5, 7) + (x > 1 and y < 0)", 5),
        ("\n max(x, y) *\n abs(y)", 0.51),
        ("+".join(["x"] * 2000), 600),
    ],
    ids=lambda value: str(value)[:20],
)
def test_numbers_and_fields_give_the_value(text, expected):
    formula = Formula(text, "xy")
    assert formula(x=X, y=Y) == pytest.approx(expected)
    on_fields = formula(x=fd.Constant(X), y=fd.Constant(Y))
    assert (on_fields(()) if callable(on_fields) else on_fields) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "no use for Python's Call"),
        ("exit(1)", "no function 'exit'"),
        ("x.real", "Attribute"),
        ("[x for x in y]", "ListComp"),
        ("'text'", "Constant"),
        ("x % 2", "Mod"),
        ("x == 1", "Compare"),
        ("Sin(x)", "did you mean 'sin'"),
        ("t", "no name 't'"),
        ("2x", "syntax is wrong"),
        ("", "syntax is wrong"),
        ("x # + y", "'#'"),
        ("0,5", "decimals with a point"),
        ("min(x)", "takes 2"),
        ("9^9^9^9", "no finite value"),
        ("1e999", "no finite value"),
        ("sqrt(-1) + x", "no finite value"),
        ("x / 0", "no finite value"),
        ("-" * 4000 + "x", "levels of nesting"),
        ("sin(" * 50 + "x" + ")" * 50, "levels of nesting"),
        ("(" * 2000 + "x" + ")" * 2000, "nested"),
        ("x+" * 3000 + "x", "may have 5000 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(spacetime.InputError, match=message):
        Formula(text, "xy")


def joined(parts):
    operations = {"+": np.add, "-": np.subtract, "*": np.multiply}
    functions = {"sin": np.sin, "tanh": np.tanh, "abs": abs, "-": np.negative}
    return st.builds(
        lambda a, sign, b: (f"({a[0]}) {sign} ({b[0]})", operations[sign](a[1], b[1])),
        parts,
        st.sampled_from(list(operations)),
        parts,
    ) | st.builds(
        lambda name, a: (f"{name}({a[0]})", functions[name](a[1])),
        st.sampled_from(list(functions)),
        parts,
    )


leaves = st.sampled_from([("x", X), ("y", Y)]) | st.floats(0, 9, allow_subnormal=False).map(
    lambda n: (repr(n), n)
)


@seeded
@example(("y - abs(abs(x))", Y - X))
@given(st.recursive(leaves, joined, max_leaves=12))
def test_a_random_formula_has_the_value_of_its_tree(tree):
    text, expected = tree
    assert Formula(text, "xy")(x=X, y=Y) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@seeded
@given(
    st.lists(st.sampled_from([*"xy01.e+-*/^(),<[]'_ \0é", "sin", "lambda", ":", "if"]), max_size=9)
)
def test_any_text_is_a_formula_or_is_refused(tokens):
    try:
        value = Formula("".join(tokens), "xy")(x=X, y=Y)
    except spacetime.InputError as error:
        assert str(error).startswith("in the formula")
    else:
        assert math.isfinite(value)
