"""The paper's optimality system: state, adjoint and source equations."""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from . import spatial
from .balance import Balance
from .terms import STEP_END, STEP_START, InTime, Mode, Term, TimeRule, Unknown

C, G, F = Unknown.CONCENTRATION, Unknown.ADJOINT, Unknown.SOURCE

CRANK_NICOLSON = 0.5
FORWARD_DERIVATIVE = TimeRule(InTime.DERIVATIVE, STEP_END)
FORWARD_MEAN = TimeRule(InTime.VALUE, STEP_END)
BACKWARD_DERIVATIVE = TimeRule(InTime.DERIVATIVE, STEP_START)
AT_STEP_START = TimeRule(STEP_START, STEP_START)
TIME_MASS = TimeRule(InTime.VALUE, InTime.VALUE)
TIME_STIFFNESS = TimeRule(InTime.DERIVATIVE, InTime.DERIVATIVE)


def penalty_forms(name: str, balance: Balance, cost: Expr | None) -> tuple[ufl.Form, ufl.Form]:
    """The forms that measure df/dt and f. Only the compact penalty has a `cost` of places."""
    if cost is not None:
        return (spatial.weighted_mass(balance.space, cost * cost),) * 2
    return balance.mass, spatial.stiffness(balance.space) if name == "h1-h1" else balance.mass


def misfit_rule(balance: Balance) -> TimeRule:
    """How the misfit, A(x) (C - C_data), enters the adjoint equation."""
    return TimeRule(balance.implicitness, STEP_START)


def transport_terms(balance: Balance, modes: Sequence[Mode]) -> list[Term]:
    """These modes of the transport, or of one of its tangents, as the state equation takes them."""
    in_step = TimeRule(balance.implicitness, STEP_END)
    return [Term(C, C, form, in_step, series) for series, form in modes]


def state_equation(balance: Balance, loading: Sequence[Mode] = ()) -> list[Term]:
    """c dC/dt - div(a grad C) + div(v C) + k C - f = 0

    A `loading` takes the place of the balance's own, as for a flux through the boundary.
    """
    loading = loading or balance.loading
    return [
        *(Term(C, C, form, FORWARD_DERIVATIVE, series) for series, form in balance.storage),
        *transport_terms(balance, balance.transport),
        *(Term(C, F, form, FORWARD_MEAN, -series) for series, form in loading),
    ]


def adjoint_equation(balance: Balance, step: float) -> list[Term]:
    """-c dG/dt - div(a grad G) - v . grad G + k G = -A(x) (C - C_data), without its right side"""
    theta = balance.implicitness
    in_step = TimeRule(1 - theta, STEP_START)
    terms = [
        *(Term(G, G, form, BACKWARD_DERIVATIVE, -1.0) for _, form in balance.storage[:1]),
        *(Term(G, G, form, in_step, series, True) for series, form in balance.transport),
    ]
    # The adjoint of S dC/dt is -d(S^T G)/dt, so S is needed at the levels.
    for series, form in balance.storage[1:]:
        padded = np.pad(series, 1, mode="edge")
        at_levels = (theta * padded[1:] + (1 - theta) * padded[:-1]) / step
        terms.append(Term(G, G, form, AT_STEP_START, at_levels[:-1], True))
        terms.append(Term(G, G, form, TimeRule(STEP_END, STEP_START), -at_levels[1:], True))
    return terms


def source_equation(
    balance: Balance,
    penalty: tuple[ufl.Form, ufl.Form],
    beta_time: float,
    beta_space: float,
    loading: Sequence[Mode] = (),
) -> list[Term]:
    """-(G, g) + beta_1 (df/dt, dg/dt) + beta_2 penalty(f, g) = 0"""
    # The paper takes G as linear over a step. Other schemes take the value that their steps use.
    theta = balance.implicitness
    pairing = TIME_MASS if theta == CRANK_NICOLSON else TimeRule(1 - theta, InTime.VALUE)
    mass, *stabilised = loading or balance.loading
    return [
        Term(F, G, mass.space, pairing, -1.0),
        *(Term(F, G, form, pairing, -series, True) for series, form in stabilised),
        Term(F, F, penalty[0], TIME_STIFFNESS, beta_time),
        Term(F, F, penalty[1], TIME_MASS, beta_space),
    ]


def initial_equation(balance: Balance, step: float, penalty: ufl.Form, beta: float) -> list[Term]:
    """-(c G(0), w) + beta_0 penalty(C(0), w) = 0, in the rows that a given C(0) would leave free"""
    first = (np.arange(balance.steps) == 0) / step
    mass, *stabilised = balance.storage
    return [
        Term(C, G, mass.space, AT_STEP_START, -first),
        *(Term(C, G, form, AT_STEP_START, -first * series, True) for series, form in stabilised),
        Term(C, C, penalty, AT_STEP_START, beta * first),
    ]
