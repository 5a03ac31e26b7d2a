"""A scalar UFL expression at points, by NumPy. It needs no mesh and no compiler."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from scipy import special
from ufl import classes as kinds
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..runtime.errors import InputError

# So many points at a time keep all intermediate values in the cache.
CHUNK = 8192
_SAME_NAME = "Sqrt Exp Cos Sin Tan Cosh Sinh Tanh Abs Power"
OPERATIONS: dict[type, Callable[..., Any]] = {
    **{getattr(kinds, name): getattr(np, name.lower()) for name in _SAME_NAME.split()},
    kinds.Sum: np.add,
    kinds.Product: np.multiply,
    kinds.Division: np.divide,
    kinds.Ln: np.log,
    kinds.Acos: np.arccos,
    kinds.Asin: np.arcsin,
    kinds.Atan: np.arctan,
    kinds.Atan2: np.arctan2,
    kinds.Erf: special.erf,
    kinds.BesselJ: special.jv,
    kinds.BesselY: special.yv,
    kinds.BesselI: special.iv,
    kinds.BesselK: special.kv,
    kinds.MinValue: np.fmin,
    kinds.MaxValue: np.fmax,
    kinds.Conditional: np.where,
    kinds.EQ: np.equal,
    kinds.NE: np.not_equal,
    kinds.LT: np.less,
    kinds.LE: np.less_equal,
    kinds.GT: np.greater,
    kinds.GE: np.greater_equal,
    kinds.AndCondition: np.logical_and,
    kinds.OrCondition: np.logical_or,
    kinds.NotCondition: np.logical_not,
    kinds.Conj: np.conj,
    kinds.Real: np.real,
    kinds.Variable: lambda value, label: value,
    kinds.Indexed: lambda value, index: value[..., *index],
}
TERMINALS = (
    fd.Constant,
    fd.Function,
    kinds.SpatialCoordinate,
    kinds.ScalarValue,
    kinds.Zero,
    kinds.MultiIndex,
    kinds.Label,
)


def evaluator(
    formula: Expr, points: np.ndarray, field_at_points: Callable[[fd.Function], np.ndarray]
) -> Callable[[], np.ndarray]:
    """A function that gives the values for the formula's constants as they then are."""
    root = expand_indices(expand_derivatives(formula))
    nodes = list(unique_post_traversal(root))
    for node in nodes:
        if type(node) not in OPERATIONS and not isinstance(node, TERMINALS):
            raise InputError(
                f"a Box cannot evaluate {type(node).__name__} at a point; use box_mesh instead"
            )
    varying = {n: field_at_points(n) for n in nodes if isinstance(n, fd.Function)}
    varying |= {n: points for n in nodes if isinstance(n, kinds.SpatialCoordinate)}

    def evaluate() -> np.ndarray:
        result = np.empty(len(points))
        size = CHUNK if varying else max(len(points), 1)
        for part in (slice(start, start + size) for start in range(0, len(points), size)):
            values = {node: at_points[part] for node, at_points in varying.items()}
            with np.errstate(all="ignore"):
                for node in nodes:
                    if node not in varying:
                        values[node] = _value(node, [values[each] for each in node.ufl_operands])
            result[part] = values[root]
        return result

    return evaluate


def _value(node: Expr, operands: list[Any]) -> Any:
    if operands:
        return OPERATIONS[type(node)](*operands)
    if isinstance(node, fd.Constant):
        return node.values().reshape(node.ufl_shape)
    if isinstance(node, kinds.MultiIndex):
        return tuple(map(int, node))
    return None if isinstance(node, kinds.Label) else float(node)
