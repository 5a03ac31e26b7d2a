"""The paper's optimality system: state, adjoint and source equations."""

from collections.abc import Callable

import firedrake as fd
import ufl

from . import spatial
from .terms import InTime, Term, TimeRule, Unknown

C, G, F = Unknown.CONCENTRATION, Unknown.ADJOINT, Unknown.SOURCE

FORWARD_DERIVATIVE = TimeRule(InTime.DERIVATIVE, InTime.STEP_END)
FORWARD_MEAN = TimeRule(InTime.VALUE, InTime.STEP_END)
BACKWARD_DERIVATIVE = TimeRule(InTime.DERIVATIVE, InTime.STEP_START)
BACKWARD_MEAN = TimeRule(InTime.VALUE, InTime.STEP_START)
TIME_MASS = TimeRule(InTime.VALUE, InTime.VALUE)
TIME_STIFFNESS = TimeRule(InTime.DERIVATIVE, InTime.DERIVATIVE)

# The misfit, A(x) (C - C_data), enters the adjoint equation as a step mean.
MISFIT_RULE = BACKWARD_MEAN

# What each penalty measures in space; all take the H1 seminorm in time.
PENALTIES: dict[str, Callable[[fd.FunctionSpace], ufl.Form]] = {
    "h1-h1": spatial.stiffness,
    "h1-l2": spatial.mass,
}


def state_equation(mass: ufl.Form, transport: ufl.Form) -> list[Term]:
    """dC/dt - div(a grad C) + div(v C) - f = 0"""
    return [
        Term(C, C, mass, FORWARD_DERIVATIVE),
        Term(C, C, transport, FORWARD_MEAN),
        Term(C, F, mass, FORWARD_MEAN, -1.0),
    ]


def adjoint_equation(mass: ufl.Form, transport: ufl.Form) -> list[Term]:
    """-dG/dt - div(a grad G) - v . grad G = -A(x) (C - C_data), without the right-hand side"""
    return [
        Term(G, G, mass, BACKWARD_DERIVATIVE, -1.0),
        Term(G, G, transport, BACKWARD_MEAN, transposed=True),
    ]


def source_equation(
    mass: ufl.Form, penalty: ufl.Form, beta_time: float, beta_space: float
) -> list[Term]:
    """-(G, g) + beta_1 (df/dt, dg/dt) + beta_2 penalty(f, g) = 0"""
    return [
        Term(F, G, mass, TIME_MASS, -1.0),
        Term(F, F, mass, TIME_STIFFNESS, beta_time),
        Term(F, F, penalty, TIME_MASS, beta_space),
    ]
