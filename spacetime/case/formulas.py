"""Formulas from a case file. Python's parser reads them, and only listed nodes get a meaning."""

import ast
import math
import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
import ufl

from ..runtime.checks import closest
from ..runtime.errors import InputError

MOST_CHARACTERS = 5000
MOST_NESTING = 40
CONSTANTS = {"pi": math.pi, "e": math.e}


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    if isinstance(condition, float):
        return chosen if condition else otherwise
    return ufl.conditional(ufl.ne(condition, 0), chosen, otherwise)


def _comparison(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def one_if_true(left: Any, right: Any) -> Any:
        if isinstance(left, float) and isinstance(right, float):
            return float(test(left, right))
        return ufl.conditional(test(ufl.as_ufl(left), ufl.as_ufl(right)), 1.0, 0.0)

    return one_if_true


def _either(on_numbers: Callable[..., float], on_fields: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: (
        on_numbers if all(isinstance(value, float) for value in values) else on_fields
    )(*values)


def _field_power(base: Any, exponent: Any) -> Any:
    is_small_and_whole = (
        isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 16
    )
    return ufl.as_ufl(base) ** (int(exponent) if is_small_and_whole else exponent)


_ELEMENTARY = "sin cos tan asin acos atan sinh cosh tanh exp sqrt erf"
# By name: the number of arguments, and the function.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, _either(getattr(math, name), getattr(ufl, name))) for name in _ELEMENTARY.split()},
    "log": (1, _either(math.log, ufl.ln)),
    "ln": (1, _either(math.log, ufl.ln)),
    "log10": (1, _either(math.log10, lambda value: ufl.ln(value) / math.log(10))),
    # UFL makes the abs of an abs its own operand.
    "abs": (1, lambda value: value if isinstance(value, ufl.classes.Abs) else abs(value)),
    "atan2": (2, _either(math.atan2, ufl.atan2)),
    "min": (2, _either(min, ufl.min_value)),
    "max": (2, _either(max, ufl.max_value)),
    "where": (3, _where),
}
COMPARISONS = {
    ast.Lt: _comparison(operator.lt),
    ast.LtE: _comparison(operator.le),
    ast.Gt: _comparison(operator.gt),
    ast.GtE: _comparison(operator.ge),
}
POWER = _either(math.pow, _field_power)


@dataclass(frozen=True)
class Formula:
    """Checked when it is made. A comparison is 1 where it holds and 0 elsewhere."""

    text: str
    variables: str  # the letters that it may use

    def __post_init__(self) -> None:
        if len(self.text) > MOST_CHARACTERS:
            raise InputError(
                f"a formula may have {MOST_CHARACTERS} characters, not {len(self.text)}"
            )
        self(**{name: ufl.variable(0.0) for name in self.variables})

    def uses(self, variable: str) -> bool:
        return any(getattr(node, "id", None) == variable for node in ast.walk(self._tree))

    def on_lattice(self, **axes: np.ndarray) -> np.ndarray:
        """Its values at all combinations of these. An axis that it does not use has length 1."""
        used = [values.tolist() if self.uses(name) else [0.0] for name, values in axes.items()]
        values = [self(**dict(zip(axes, point, strict=True))) for point in product(*used)]
        return np.reshape(values, list(map(len, used)))

    def numbers(self) -> list[float]:
        values = (getattr(node, "value", None) for node in ast.walk(self._tree))
        return [float(value) for value in values if isinstance(value, int | float)]

    def __call__(self, **variables: Any) -> Any:
        """A number, or UFL if any variable that it uses is."""
        try:
            return _Meaning({**CONSTANTS, **variables}).of(self._tree, depth=0)
        except InputError as error:
            cause = str(error)
        except (ArithmeticError, ValueError):
            cause = "a part of it has no finite value"
        shown = self.text if len(self.text) < 80 else self.text[:76] + " ..."
        raise InputError(f"in the formula {shown!r}, {cause}")

    @cached_property
    def _tree(self) -> ast.expr:
        if "#" in self.text:
            raise InputError("'#' has no meaning")
        text = " ".join(self.text.replace("^", "**").replace("\N{MINUS SIGN}", "-").split())
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(text, mode="eval").body
        except (RecursionError, MemoryError):
            raise InputError(f"there are more than {MOST_NESTING} levels of nesting") from None
        except (SyntaxError, ValueError) as error:
            cause = getattr(error, "msg", error)
            raise InputError(
                f"the syntax is wrong ({cause}); an example is 2*x^2 + sin(y)"
            ) from None


class _Meaning:
    def __init__(self, names: Mapping[str, Any]) -> None:
        self._names = names

    def of(self, node: ast.expr, depth: int) -> Any:
        if depth > MOST_NESTING:
            raise InputError(f"there are more than {MOST_NESTING} levels of nesting")
        value = self._of(node, lambda part: self.of(part, depth + 1))
        if isinstance(value, float | ufl.classes.ScalarValue | ufl.classes.Zero):
            value = float(value)
            if not math.isfinite(value):
                raise OverflowError
        return value

    def _of(self, node: ast.expr, meaning: Callable[[ast.expr], Any]) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return float(value)
            case ast.Name(id=name):
                return self._names[_known(name, self._names, "name")]
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
                return -meaning(operand) if isinstance(sign, ast.USub) else meaning(operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = _chain(node, ast.Add, ast.Sub)
                return _in_pairs(
                    operator.add, [-meaning(t) if minus else meaning(t) for t, minus in terms]
                )
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                factors = _chain(node, ast.Mult, ast.Div)
                above, below = (
                    [meaning(f) for f, over in factors if over == side] for side in (0, 1)
                )
                return _in_pairs(operator.mul, above) / _in_pairs(operator.mul, below or [1.0])
            case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
                return POWER(meaning(base), meaning(exponent))
            case ast.Compare(ops=tests) if all(type(test) in COMPARISONS for test in tests):
                sides = [meaning(side) for side in (node.left, *node.comparators)]
                holds = [COMPARISONS[type(test)](*sides[k : k + 2]) for k, test in enumerate(tests)]
                return _in_pairs(operator.mul, holds)
            case ast.BoolOp(op=joint, values=parts):
                holds = [_where(meaning(part), 1.0, 0.0) for part in parts]
                return _in_pairs(
                    FUNCTIONS["min" if isinstance(joint, ast.And) else "max"][1], holds
                )
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                count, function = FUNCTIONS[_known(name, FUNCTIONS, "function")]
                if len(arguments) != count:
                    raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}")
                return function(*map(meaning, arguments))
            case ast.Tuple():
                raise InputError("a comma has no meaning there; write decimals with a point")
        raise InputError(
            f"a formula has no use for Python's {type(getattr(node, 'op', node)).__name__}"
        )


def _known(name: str, known: Mapping[str, Any], kind: str) -> str:
    if name not in known:
        close = closest(name, known)
        hint = f"did you mean '{close}'?" if close else f"here there are {', '.join(known)}"
        raise InputError(f"there is no {kind} '{name}'; {hint}")
    return name


def _chain(node: ast.expr, plain: type, inverse: type) -> list[tuple[ast.expr, bool]]:
    """The operands of a - b + c or its like, which is one level, and which are inverted."""
    operands = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, (plain, inverse)):
        operands.append((node.right, isinstance(node.op, inverse)))
        node = node.left
    return [(node, False), *reversed(operands)]


def _in_pairs(join: Callable[[Any, Any], Any], values: Sequence[Any]) -> Any:
    """A shallow tree, because the form compiler is recursive."""
    if len(values) <= 3:
        return reduce(join, values)
    half = len(values) // 2
    return join(_in_pairs(join, values[:half]), _in_pairs(join, values[half:]))
