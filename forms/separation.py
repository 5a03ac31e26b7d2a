"""Writing a UFL expression in x and t as a sum of products of one in t and one in x."""

from collections.abc import Collection
from itertools import product

import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.classes import Abs, Conditional, Division, IntValue, Power, Product, Sqrt, Sum
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

# More products than this are as good as none: each costs a matrix.
MOST_PRODUCTS = 16
ONE = ufl.as_ufl(1.0)

Products = list[tuple[Expr, Expr]]


class NotSeparable(Exception):
    pass


def separate(expression: Expr, clocks: Collection[Expr]) -> Products:
    """(in time, in space) for a scalar expression. Time enters through the terminals `clocks`."""
    if not _depends_on(expression, clocks):
        return [(ONE, expression)]
    return _separate(expand_indices(expand_derivatives(expression)), clocks)


def _depends_on(expression: Expr, terminals: Collection[Expr]) -> bool:
    return any(t is other for t in traverse_unique_terminals(expression) for other in terminals)


def _separate(node: Expr, clocks: Collection[Expr]) -> Products:
    if not _depends_on(node, clocks):
        return [(ONE, node)]
    if not ufl.domain.extract_domains(node):
        return [(node, ONE)]
    operands = node.ufl_operands
    if isinstance(node, Conditional):
        chosen = _single(_indicator(operands[0], clocks))
        rest = (1 - chosen[0], ONE) if chosen[1] is ONE else (ONE, 1 - chosen[1])
        first, second = (_separate(operand, clocks) for operand in operands[1:])
        return _times([chosen], first) + _times([rest], second)
    if not isinstance(node, Sum | Product | Division | Power | Abs | Sqrt):
        raise NotSeparable
    left, right = _separate(operands[0], clocks), operands[-1]
    if isinstance(node, Sum):
        return left + _separate(right, clocks)
    if isinstance(node, Product):
        return _times(left, _separate(right, clocks))
    if isinstance(node, Division):
        in_time, in_space = _single(_separate(right, clocks))
        return _times(left, [(1 / in_time, 1 / in_space)])
    if isinstance(node, Power) and isinstance(right, IntValue) and int(right) > 0:
        power = left
        for _ in range(int(right) - 1):
            power = _times(power, left)
        return power
    in_time, in_space = _single(left)
    if isinstance(node, Abs):
        return [(abs(in_time), abs(in_space))]
    exponent = 0.5 if isinstance(node, Sqrt) else right
    if isinstance(exponent, Expr) and (
        isinstance(exponent, IntValue)
        or _depends_on(exponent, clocks)
        or ufl.domain.extract_domains(exponent)
    ):
        raise NotSeparable
    # A fractional power needs a positive product, so the two signs cancel.
    return [(abs(in_time) ** exponent, abs(in_space) ** exponent)]


def _indicator(condition: Expr, clocks: Collection[Expr]) -> Products:
    indicator = ufl.conditional(condition, 1.0, 0.0)
    if not _depends_on(condition, clocks):
        return [(ONE, indicator)]
    return [] if ufl.domain.extract_domains(indicator) else [(indicator, ONE)]


def _single(products: Products) -> tuple[Expr, Expr]:
    if len(products) != 1:
        raise NotSeparable
    return products[0]


def _times(left: Products, right: Products) -> Products:
    if len(left) * len(right) > MOST_PRODUCTS:
        raise NotSeparable
    return [(a[0] * b[0], a[1] * b[1]) for a, b in product(left, right)]
