"""A term of your own: the floor of a room takes up gas, at the rate k C for each unit of area."""

import firedrake as fd
import numpy as np

import spacetime

FLOOR, UPTAKE = 5, 0.5  # the boundary zmin, and k


def absorbing_floor(u: fd.Argument, w: fd.Argument) -> fd.Form:
    return UPTAKE * u * w * fd.ds(FLOOR)


room = spacetime.Box((0, 0, 0), (2, 1, 1), (17, 9, 9))
time = spacetime.TimeGrid(0, 4, 16)
air: dict = {"diffusivity": 0.1, "velocity": (0.3, 0, 0), "open_boundaries": [1, 2], "exact": True}
true_room = spacetime.Transport(room, terms=[absorbing_floor], **air)

x = fd.SpatialCoordinate(room) - fd.as_vector([0.7, 0.5, 0.4])
leak = fd.exp(-fd.dot(x, x) / 0.2**2) / (np.pi**1.5 * 0.2**3)  # 1 in a unit of time
positions = np.random.default_rng(0).uniform(0, (2, 1, 1), (300, 3))
readings = spacetime.simulate(true_room, time, leak, positions, noise=0.01)

for name, transport in ("with", true_room), ("without", spacetime.Transport(room, **air)):
    report = spacetime.solve(spacetime.Problem(transport, time, readings)).report
    fd.PETSc.Sys.Print(f"amount {name} the term: {report['amount']:.2f} of 4")
