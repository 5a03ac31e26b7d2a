"""Bilinear forms on the mesh in space: u is the trial function and w the test function."""

import firedrake as fd
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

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


def diffusion(space: fd.FunctionSpace, diffusivity: Expr) -> ufl.Form:
    """(a grad u, grad w), for the entries on a's diagonal, or for all of them, row by row"""
    u, w = fd.TrialFunction(space), fd.TestFunction(space)
    axes = space.mesh().geometric_dimension
    if len(diffusivity) == axes:
        return _integrate(ufl.inner(ufl.elem_mult(diffusivity, ufl.grad(u)), ufl.grad(w)), space)
    products = (diffusivity[k] * u.dx(j) * w.dx(i) for k, i, j in tensor_entries(axes**2, axes))
    return _integrate(sum(products), space)


def tensor_entries(count: int, axes: int) -> list[tuple[int, int, int]]:
    """For a tensor given as this many entries: the number of each, its row and its column."""
    return [(k, k, k) if count == axes else (k, *divmod(k, axes)) for k in range(count)]


def convection(space: fd.FunctionSpace, velocity: Expr) -> ufl.Form:
    """(div(v u), w)"""
    u, w = fd.TrialFunction(space), fd.TestFunction(space)
    return _integrate(ufl.div(velocity * u) * w, space)


def weighted_mass(
    space: fd.FunctionSpace, weight: Expr, marker: int | tuple[int, ...] | None = None
) -> ufl.Form:
    """(k u, w), or <k u, w> on parts of the boundary"""
    u, w = fd.TrialFunction(space), fd.TestFunction(space)
    return _integrate(weight * u * w, space, ufl.dx if marker is None else ufl.ds(marker))


def boundary_stiffness(space: fd.FunctionSpace, markers: tuple[int, ...]) -> ufl.Form:
    """<grad_s u, grad_s w>, where grad_s is the gradient along these parts of the boundary"""
    u, w, n = fd.TrialFunction(space), fd.TestFunction(space), ufl.FacetNormal(space.mesh())
    across = ufl.dot(ufl.grad(u), n) * ufl.dot(ufl.grad(w), n)
    return _integrate(ufl.inner(ufl.grad(u), ufl.grad(w)) - across, space, ufl.ds(markers))


def along_streamlines(space: fd.FunctionSpace, residual: Expr, direction: Expr) -> ufl.Form:
    """(r(u), d . grad w)"""
    return _integrate(residual * ufl.dot(direction, ufl.grad(fd.TestFunction(space))), space)


def on_space(form: ufl.Form, space: fd.FunctionSpace) -> ufl.Form:
    """A user's bilinear form, with this space's u and w, and with a degree for each integral."""
    test, trial = form.arguments()
    own = {test: fd.TestFunction(space), trial: fd.TrialFunction(space)}
    parts = []
    for integral in ufl.replace(form, own).integrals():
        measure = ufl.Measure(integral.integral_type(), subdomain_id=integral.subdomain_id())
        degree = integral.metadata().get("quadrature_degree")
        parts.append(_integrate(integral.integrand(), space, measure, degree))
    return sum(parts[1:], parts[0])


def strong_forms(form: ufl.Form) -> list[Expr]:
    """r(u) for each integral over the cells: what multiplies w itself, and no derivative of it."""
    one = {form.arguments()[0]: fd.Constant(1.0)}
    cells = expand_derivatives(form).integrals_by_type("cell")
    return [expand_derivatives(ufl.replace(each.integrand(), one)) for each in cells]


def boundary_flux(space: fd.FunctionSpace, flux: Expr, marker: int | str) -> ufl.Form:
    """<q, w> on one part of the boundary"""
    return _integrate(flux * fd.TestFunction(space), space, ufl.ds(marker))


def _integrate(
    integrand: Expr,
    space: fd.FunctionSpace,
    measure: ufl.Measure = ufl.dx,
    degree: int | None = None,
) -> ufl.Form:
    # The degree is stated, so that the 4D form can use the very same points in space.
    estimate = estimate_total_polynomial_degree(expand_derivatives(integrand))
    degree = degree or min(max(estimate, 1), HIGHEST_QUADRATURE_DEGREE)
    return integrand * measure(domain=space.mesh(), degree=degree)
