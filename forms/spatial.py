"""Bilinear forms on the tetrahedral mesh: u is the trial function and w the test function."""

import firedrake as fd
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

# UFL's estimate grows quickly for coefficients that are not polynomials, and P1 gains nothing.
HIGHEST_QUADRATURE_DEGREE = 6


def mass(space: fd.FunctionSpace) -> ufl.Form:
    """(u, w)"""
    u, w = fd.TrialFunction(space), fd.TestFunction(space)
    return _integrate(u * w, space)


def stiffness(space: fd.FunctionSpace) -> ufl.Form:
    """(grad u, grad w)"""
    u, w = fd.TrialFunction(space), fd.TestFunction(space)
    return _integrate(ufl.inner(ufl.grad(u), ufl.grad(w)), space)


def transport(
    space: fd.FunctionSpace, diffusivity: ufl.core.expr.Expr, velocity: ufl.core.expr.Expr
) -> ufl.Form:
    """(a grad u, grad w) + (div(v u), w)"""
    u, w = fd.TrialFunction(space), fd.TestFunction(space)
    diffusion = ufl.inner(diffusivity * ufl.grad(u), ufl.grad(w))
    convection = ufl.div(velocity * u) * w
    return _integrate(diffusion + convection, space)


def boundary_flux(space: fd.FunctionSpace, flux: ufl.core.expr.Expr, marker: int) -> ufl.Form:
    """<q, w> on one part of the boundary"""
    return _integrate(flux * fd.TestFunction(space), space, ufl.ds(marker))


def _integrate(
    integrand: ufl.core.expr.Expr, space: fd.FunctionSpace, measure: ufl.Measure = ufl.dx
) -> ufl.Form:
    # The degree is stated, so that the 4D form can use the very same points in space.
    estimate = estimate_total_polynomial_degree(expand_derivatives(integrand))
    degree = min(max(estimate, 1), HIGHEST_QUADRATURE_DEGREE)
    return integrand * measure(domain=space.mesh(), degree=degree)
