"""What the paper's three examples share: their domain, flow, sensors and command line."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

import spacetime
from spacetime.cli import Command

L = 2.0  # the domain is (-L, L)^3, and time runs from 0 to 1
SIDE_WALLS = (1, 2, 3, 4)  # C = 0 there; the floor and the ceiling have zero flux
DEFAULT_VERTICES = 25
DEFAULT_SENSORS = 14
DEFAULT_NOISE = 0.01
DEFAULT_REFINEMENT = 2
PATH_POINTS = 401

Source = Callable[[np.ndarray, float], np.ndarray]


@dataclass(frozen=True)
class Example:
    """`source(x, t)` takes rows of points. `weights` has (beta_time, beta_space) by penalty."""

    title: str
    source: Source
    weights: dict[str, tuple[float, float]]
    paper_size: dict[str, int] = field(
        default_factory=lambda: {"vertices": 40, "steps": 39, "sensors": 14}
    )
    centres: Callable[[float], np.ndarray] | None = None  # of the true sources, for the figure


def transport(vertices: int) -> "spacetime.Transport":
    from firedrake import Constant  # only now, as it reads the command line

    return spacetime.Transport(
        spacetime.Box([-L] * 3, [L] * 3, [vertices] * 3),
        diffusivity=1.0,
        velocity=(1.0, 1.0, 1.0),
        concentration=dict.fromkeys(SIDE_WALLS, 0.0),
        # The paper's q. Its wind blows through these faces, which are therefore no walls.
        flux=dict.fromkeys((5, 6), Constant(0.0)),
        stabilisation="none",
    )


def sensor_grid(count: int) -> np.ndarray:
    axis = np.linspace(-L, L, count)
    return np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1).reshape(-1, 3)


def at_vertices(
    source: Source, model: "spacetime.Transport", time: "spacetime.TimeGrid"
) -> np.ndarray:
    """The source's nodal interpolant, as (owned vertices, levels)."""
    mesh = model.mesh
    points = mesh.points if isinstance(mesh, spacetime.Box) else mesh.coordinates.dat.data_ro
    values = np.empty((len(points), time.steps + 1), order="F")
    for level, moment in enumerate(time.times):
        values[:, level] = source(points, moment)
    return values


def problem(
    example: Example,
    model: "spacetime.Transport",
    time: "spacetime.TimeGrid",
    *,
    sensors: int = DEFAULT_SENSORS,
    noise: float = DEFAULT_NOISE,
    seed: int = 0,
    finer: int = 1,
    data_model: "spacetime.Transport | None" = None,
) -> "spacetime.Problem":
    """The example with its H1-H1 weights. Readings come from `data_model`, if given."""
    data_model, data_time = data_model or model, spacetime.TimeGrid(0, 1, finer * time.steps)
    source = at_vertices(example.source, data_model, data_time)
    positions = sensor_grid(sensors)
    readings = spacetime.simulate(data_model, data_time, source, positions, noise=noise, seed=seed)
    # The sensors report at the inversion's time levels, as in the paper.
    readings = spacetime.Readings(
        positions, time.times, readings.values[::finer], relative_noise=noise
    )
    regularisation = spacetime.Regularisation(*example.weights["h1-h1"])
    return spacetime.Problem(model, time, readings, regularisation)


def run(example: Example) -> int:
    command = Command(example.title)
    add = command.parser.add_argument
    add("--vertices", type=at_least(2), metavar="N", help=f"N^3 vertices ({DEFAULT_VERTICES})")
    add("--steps", type=at_least(1), metavar="M", help="time steps (N - 1)")
    add("--sensors", type=at_least(2), metavar="K", help=f"K^3 sensors ({DEFAULT_SENSORS})")
    add(
        "--paper",
        action="store_true",
        help="the paper's sizes: "
        + ", ".join(f"--{name} {value}" for name, value in example.paper_size.items()),
    )
    add(
        "--noise",
        type=share,
        default=DEFAULT_NOISE,
        metavar="E",
        help="relative noise (%(default)s)",
    )
    add("--seed", type=at_least(0), default=0, metavar="S", help="the noise's seed (%(default)s)")
    add("--beta-time", type=weight, metavar="B", help="the weight in time, or auto (the paper's)")
    add("--beta-space", type=weight, metavar="B", help="the weight in space, or auto (the paper's)")
    add("--penalty", choices=["h1-h1", "h1-l2"], default="h1-h1", help="(%(default)s)")
    add(
        "--data-refinement",
        type=at_least(1),
        metavar="R",
        help=f"readings come from a run R times finer in space and time ({DEFAULT_REFINEMENT})",
    )
    return command.run(partial(invert, example))


def invert(example: Example, command: Command) -> None:
    flags = command.arguments
    size = example.paper_size if flags.paper else {}
    vertices = flags.vertices or size.get("vertices", DEFAULT_VERTICES)
    steps = flags.steps or size.get("steps", vertices - 1)
    sensors = flags.sensors or size.get("sensors", DEFAULT_SENSORS)
    finer = flags.data_refinement or DEFAULT_REFINEMENT
    beta_time, beta_space = example.weights.get(flags.penalty, example.weights["h1-h1"])
    regularisation = spacetime.Regularisation(
        beta_time if flags.beta_time is None else flags.beta_time,
        beta_space if flags.beta_space is None else flags.beta_space,
        flags.penalty,
    )
    data_vertices = finer * (vertices - 1) + 1
    command.check_memory(vertices**3, steps + 1)
    command.check_memory(data_vertices**3, levels=0)
    command.check_output()

    time = spacetime.TimeGrid(0, 1, steps)
    with command.phase("mesh", f"{example.title}\nBuilding a mesh of {vertices}^3 vertices"):
        model = transport(vertices)
    doing = f"Simulating {sensors}^3 sensors on {data_vertices}^3 vertices, {finer * steps} steps"
    with command.phase("data", doing):
        posed = problem(
            example,
            model,
            time,
            sensors=sensors,
            noise=flags.noise,
            seed=flags.seed,
            finer=finer,
            data_model=None if finer == 1 else transport(data_vertices),
        )
    true_source = partial(at_vertices, example.source, model, time)
    moments = np.linspace(0, 1, PATH_POINTS)
    paths = np.array([example.centres(moment) for moment in moments]) if example.centres else None
    command.invert(replace(posed, regularisation=regularisation), true_source, true_paths=paths)


def at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"'{text}' is not a whole number, at least {least}")
        return int(text)

    return whole_number


def weight(text: str) -> float | str:
    return text if text == "auto" else float(text)


def share(text: str) -> float:
    if not 0 <= float(text) < np.inf:
        raise argparse.ArgumentTypeError(f"'{text}' is negative or not finite")
    return float(text)
