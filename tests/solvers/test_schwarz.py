import tracemalloc

import firedrake as fd
import numpy as np
import pytest
from appendix import Box
from examples import LOWER, UPPER, dense, difference, general_problem, plain_problem, shaken_mesh

import spacetime
from spacetime.discrete.operators import OPERATORS
from spacetime.discrete.optimality import DiscreteProblem
from spacetime.solvers.krylov import configured_solver
from spacetime.solvers.schwarz.decomposition import assign, own_subdomains, partition
from spacetime.solvers.schwarz.one_level import Reach
from spacetime.solvers.tensor.matrix import tensor_matrix

VERTICES, STEPS = (5, 3, 3), 4
PC = {"pc_type": "python", "pc_python_type": "spacetime.SchwarzPC"}
EXACT_COARSE = {"coarse_ksp_rtol": 1e-13, "coarse_ksp_max_it": 200, "coarse_ksp_gmres_restart": 200}


def schwarz(**options):
    return PC | {f"schwarz_{name}": value for name, value in options.items()}


class Dense:
    """A problem's matrix in the paper's order: level, then z, y, x, then field."""

    def __init__(self, problem):
        self.discrete = DiscreteProblem(problem)
        self.system = system = self.discrete.system
        points = system.vertices.allgather(system.coordinates)
        planes = np.array([np.unique(axis.round(9), return_inverse=True)[1] for axis in points.T])
        vertex, level, field = np.indices((len(points), system.levels, 3)).reshape(3, -1)
        self.order = np.lexsort([field, *planes[:, vertex], level])
        self.place = np.array([*planes[:, vertex], level]).T[self.order]
        self.points = points[vertex][self.order][: 3 * len(points) : 3]
        self.matrix = self.of(tensor_matrix(system).mult)
        self.is_free = np.count_nonzero(self.matrix, axis=1) > 1

    def of(self, operator):
        return dense(operator, self.system)[np.ix_(self.order, self.order)]

    def preconditioner(self, operator="tensor", **options):
        matrix = OPERATORS[operator](self.discrete, {}).matrix
        with configured_solver(matrix, schwarz(**options) | {"ksp_type": "preonly"}, "") as ksp:
            return self.of(ksp.solve)

    def one_level(
        self, boxes, overlap, variant, invert=lambda matrix, place: np.linalg.inv(matrix)
    ):
        """`boxes` lists the first and last plane of each subdomain along x, y, z and t."""
        result = np.zeros_like(self.matrix)
        for low, high in boxes:
            core, whole = (
                np.all(
                    (self.place >= np.array(low) - d) & (self.place <= np.array(high) + d), axis=1
                )
                for d in (0, overlap)
            )
            inverse = invert(self.matrix[np.ix_(whole, whole)], self.place[whole])
            rows = core[whole] if variant == "restrict" else True
            columns = core[whole] if variant == "interpolate" else True
            result[np.ix_(whole, whole)] += inverse * columns * np.reshape(rows, (-1, 1))
        return result


def halves(x, y, z, t):
    """Two parts along x, times two in time, on a grid whose last planes are these."""
    return [
        ((left, 0, 0, early), (right, y, z, late))
        for left, right in ((0, x // 2), (x // 2 + 1, x))
        for early, late in ((0, t // 2), (t // 2 + 1, t))
    ]


def inverse_of_block_ilu(matrix, place):
    """ILU(0) in 3 x 3 blocks, on the pattern of the tetrahedra times neighbouring levels."""
    offsets = place[::3, None] - place[::3]
    along_diagonal = (offsets[..., :3] >= 0).all(axis=2) | (offsets[..., :3] <= 0).all(axis=2)
    pattern = np.kron((abs(offsets) <= 1).all(axis=2) & along_diagonal, np.ones((3, 3)))
    lower, upper = np.eye(len(matrix)), matrix.copy()
    for k in range(0, len(matrix), 3):
        pivot, rest = slice(k, k + 3), slice(k + 3, None)
        lower[rest, pivot] = upper[rest, pivot] @ np.linalg.inv(upper[pivot, pivot])
        upper[rest] -= pattern[rest] * (lower[rest, pivot] @ upper[pivot])
    return np.linalg.inv(lower @ upper)


@pytest.fixture(scope="module")
def tiny():
    return Dense(general_problem(vertices=VERTICES, steps=STEPS))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("variant", "overlap"),
    [("restrict", 1), ("interpolate", 1), ("basic", 1), ("restrict", 0), ("restrict", 2)],
)
def test_one_level_equals_its_dense_formula(tiny, variant, overlap):
    actual = tiny.preconditioner(
        space_parts=2, time_parts=2, type=variant, overlap=overlap, sub_pc_type="lu"
    )
    assert difference(actual, tiny.one_level(halves(4, 2, 2, STEPS), overlap, variant)) < 1e-10


@pytest.mark.parallel
@pytest.mark.parametrize("operator", ["tensor", "assembled"])
def test_the_default_is_point_block_ilu_in_the_papers_order(tiny, operator):
    expected = tiny.one_level(halves(4, 2, 2, STEPS), 1, "restrict", inverse_of_block_ilu)
    assert difference(tiny.preconditioner(operator, space_parts=2, time_parts=2), expected) < 1e-10


@pytest.mark.parallel
def test_factors_in_single_precision_equal_the_dense_formula_as_far_as_they_can(tiny):
    expected = tiny.one_level(halves(4, 2, 2, STEPS), 1, "restrict", inverse_of_block_ilu)
    actual = tiny.preconditioner(space_parts=2, time_parts=2, precision="single")
    assert 1e-10 < difference(actual, expected) < 1e-5


@pytest.mark.parallel
def test_factors_that_are_not_kept_equal_the_dense_formula(tiny):
    expected = tiny.one_level(halves(4, 2, 2, STEPS), 1, "restrict", inverse_of_block_ilu)
    actual = tiny.preconditioner(space_parts=2, time_parts=2, memory=1e-9)
    assert difference(actual, expected) < 1e-10


def test_the_factors_keep_within_their_memory():
    matrix = tensor_matrix(DiscreteProblem(plain_problem((9, 9, 9), steps=8)).system)

    def held_bytes(**options):
        options = schwarz(space_parts=8, time_parts=2, levels=2, **options)
        tracemalloc.start()
        with configured_solver(matrix, options, "") as ksp:
            held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        ksp.destroy()
        return held

    held_bytes()  # loads the kernels
    none, some, everything = held_bytes(memory=1e-9), held_bytes(memory=0.015), held_bytes()
    assert 7.5e6 < some - none < 15e6 < (everything - none) / 2


@pytest.mark.parallel
@pytest.mark.slow
def test_a_small_machine_keeps_fewer_factors_and_says_so(monkeypatch, caplog, comm):
    problem = plain_problem((13, 13, 13), steps=12)
    options = schwarz(space_parts=8, time_parts=2, levels=2, precision="double", overlap=2)
    roomy = spacetime.solve(problem, solver_parameters=options)
    assert "-schwarz_memory" not in caplog.text
    monkeypatch.setattr("spacetime.inversion.memory.available_bytes", lambda comm: 5e8)
    cramped = spacetime.solve(problem, solver_parameters=options)
    assert ("do not fit in -schwarz_memory 0.1" in caplog.text) == (comm.rank == 0)
    assert cramped.iterations == roomy.iterations
    assert cramped.residual == pytest.approx(roomy.residual, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("fill", [0, 1, 2])
def test_ilu_with_fill_and_shared_factors_equals_petscs(fill):
    # The two middle parts in time are equal. Any further option hands the subdomains to PETSc.
    long = Dense(plain_problem((4, 3, 3), steps=11))
    options = {"space_parts": 2, "time_parts": 4, "sub_pc_factor_levels": fill}
    expected = long.preconditioner(sub_pc_factor_mat_ordering_type="natural", **options)
    assert difference(long.preconditioner(**options), expected) < 1e-10


def grid_problem(vertices, steps):
    """Two levels of this have the same sensors. The floor is fixed, so that both are regular."""
    problem = plain_problem(vertices, steps)
    transport = spacetime.Transport(
        problem.transport.mesh, 0.7, (1, -0.5, 0.3), concentration={5: 0}
    )
    return spacetime.Problem(transport, problem.time, problem.readings, problem.regularisation)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("vertices", "ratios", "restriction", "composition"),
    [
        ((5, 3, 3), (2, 2), "transpose", "multiplicative"),
        ((5, 3, 3), (2, 2), "injection", "multiplicative"),
        ((5, 3, 3), (2, 2), "transpose", "additive"),
        ((5, 3, 3), (2, 2), "steps", "multiplicative"),
        ((4, 4, 4), (3, 1), "transpose", "multiplicative"),
        ((5, 3, 3), (1, 4), "injection", "additive"),
    ],
)
def test_two_levels_equal_their_dense_formula(vertices, ratios, restriction, composition):
    coarse_vertices = [(count - 1) // ratios[0] + 1 for count in vertices]
    coarse_steps = STEPS // ratios[1]
    fine, coarse = (
        Dense(grid_problem(vertices, STEPS)),
        Dense(grid_problem(coarse_vertices, coarse_steps)),
    )

    box = Box(LOWER, UPPER, coarse_vertices)
    in_space = box.evaluation(fine.points)[:, np.lexsort(box.points.T)]
    nodes = np.linspace(0, STEPS, coarse_steps + 1)
    in_time = np.transpose([np.interp(range(STEPS + 1), nodes, hat) for hat in np.eye(len(nodes))])
    prolong = np.kron(np.kron(in_time, in_space), np.eye(3)) * np.outer(
        fine.is_free, coarse.is_free
    )
    restrict = prolong.T if restriction == "transpose" else np.isclose(prolong.T, 1)
    if restriction == "steps":
        # The rows of C are those of the steps that end at a level, and G's of those that start.
        of_c = np.array([[1, 0, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 0, 1, 1]])
        rules = zip([of_c, of_c[::-1, ::-1], in_time.T], np.eye(3), strict=True)
        restrict = sum(np.kron(np.kron(rule, in_space.T), np.diag(own)) for rule, own in rules)
        restrict = restrict * np.outer(coarse.is_free, fine.is_free)
    correction = prolong @ np.linalg.solve(coarse.matrix, restrict)
    one_level = fine.one_level(
        [((0, 0, 0, 0), (9, 9, 9, 2)), ((0, 0, 0, 3), (9, 9, 9, 4))], 1, "restrict"
    )
    expected = correction + one_level
    if composition == "multiplicative":
        expected -= one_level @ fine.matrix @ correction

    actual = fine.preconditioner(
        levels=2,
        space_parts=1,
        time_parts=2,
        sub_pc_type="lu",
        restriction=restriction,
        composition=composition,
        coarsen_space=ratios[0],
        coarsen_time=ratios[1],
        **EXACT_COARSE,
    )
    assert difference(actual, expected) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("levels", [1, 2])
def test_one_subdomain_with_lu_converges_in_one_iteration(levels):
    options = schwarz(levels=levels, space_parts=1, sub_pc_type="lu") | {"ksp_rtol": 1e-10}
    assert spacetime.solve(plain_problem((5, 5, 5), 4), solver_parameters=options).iterations == 1


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"type": "interpolate"},
        {"type": "basic"},
        {"sub_pc_factor_levels": 1, "overlap": 2},
        {"levels": 2},
        {"levels": 2, "restriction": "injection", "type": "interpolate"},
        {"levels": 2, "composition": "additive", "coarse_overlap": 2},
        {"levels": 2, "coarsen_space": 3, "coarsen_time": 1},
    ],
)
def test_every_variant_gives_the_default_solvers_source(options):
    problem, tight = general_problem(vertices=(7, 7, 7), steps=6), {"ksp_rtol": 1e-10}
    expected = spacetime.solve(problem, solver_parameters=tight).source
    parameters = schwarz(space_parts=4, time_parts=2, **options) | tight
    result = spacetime.solve(problem, solver_parameters=parameters)
    assert result.norm(result.source - expected) < 1e-6 * result.norm(expected)


def test_a_rank_gets_subdomains_where_it_owns_most_and_no_more_than_its_share():
    shares = [(9, 0, 2), (5, 1, 2), (4, 1, 0), (3, 2, 2)]
    assert assign(shares, (3, 2), 3).tolist() == [[2, 2], [0, 0], [1, 1]]


@pytest.mark.four_ranks
def test_a_rank_reads_only_the_levels_of_its_subdomains(comm):
    system = DiscreteProblem(plain_problem((5, 5, 5), 15)).system
    subdomains = own_subdomains(system, partition(system, 1, 4), overlap=1)
    levels = {level for each in subdomains for level in each.levels}
    others = system.vertices.size - system.vertices.owned
    assert comm.size < 4 or len(levels) <= 6
    ghosts = Reach(system, subdomains, with_overlap=True).values.size - system.sizes[0]
    assert ghosts == 3 * others * len(levels)


def refined_mesh(comm):
    return fd.MeshHierarchy(shaken_mesh((4, 5, 3), comm), 1)[-1]


def box(comm):
    return spacetime.box_mesh(LOWER, UPPER, (7, 9, 5), comm)


@pytest.mark.parallel
@pytest.mark.four_ranks
@pytest.mark.parametrize("mesh", [box, refined_mesh])
@pytest.mark.parametrize(
    ("space_parts", "time_parts", "levels"), [(2, 2, 1), (2, 2, 2), (1, 2, 2), (5, 3, 2)]
)
def test_iterations_do_not_depend_on_the_ranks(comm, mesh, space_parts, time_parts, levels):
    options = schwarz(space_parts=space_parts, time_parts=time_parts, levels=levels)
    alone, together = (
        spacetime.solve(plain_problem(mesh=mesh(ranks), steps=6), solver_parameters=options)
        for ranks in (fd.COMM_SELF, comm)
    )
    assert together.iterations == alone.iterations
    assert together.residual == pytest.approx(alone.residual, rel=1e-3)


@pytest.mark.parallel
def test_a_hierarchys_coarse_level_saves_iterations(comm):
    problem = plain_problem(mesh=fd.MeshHierarchy(shaken_mesh((4, 4, 3), comm), 2)[-1], steps=4)
    one, two = (
        spacetime.solve(problem, solver_parameters=schwarz(space_parts=6, levels=levels)).iterations
        for levels in (1, 2)
    )
    assert two < one / 2


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 3}, "-schwarz_levels must be one of 1, 2"),
        ({"levels": 2, "coarsen_space": 4}, "6 cells along x; it needs 5 or 9 vertices"),
        ({"levels": 2, "coarsen_time": 3}, "the 4 steps; it needs 3 or 6"),
        ({"time_parts": 6}, "5 time levels cannot be split into 6"),
        ({"space_parts": 999}, "175 vertices cannot be split"),
        ({"overlap": -1}, "-schwarz_overlap must be a whole number, at least 0"),
        ({"memory": "plenty"}, "-schwarz_memory must be a number above 0"),
        ({"type": "none"}, "restrict, interpolate, basic"),
        ({"space_parts": 1, "sub_pc_type": "nonsense"}, "nonsense"),
    ],
)
def test_bad_options_are_refused_on_every_rank(options, message):
    with pytest.raises(spacetime.InputError, match=message):
        spacetime.solve(plain_problem((7, 5, 5), 4), solver_parameters=schwarz(**options))


def test_two_levels_on_a_mesh_without_a_hierarchy_are_refused():
    with pytest.raises(spacetime.InputError, match="MeshHierarchy"):
        problem = plain_problem(mesh=shaken_mesh((5, 5, 5)), steps=4)
        spacetime.solve(problem, solver_parameters=schwarz(levels=2))


@pytest.mark.parametrize(
    ("ranks", "levels", "expected"),
    [
        (
            4,
            2,
            ["type: fgmres", "restart=30", "4 subdomains: 2 in space (2x1x1 boxes) x 2 in time"],
        ),
        (2, 1, ["type: gmres", "restart=50", "2 subdomains: 1 in space (1x1x1 boxes) x 2 in time"]),
    ],
)
@pytest.mark.slow
def test_ksp_view_shows_one_subdomain_to_a_rank(launch, tmp_path, ranks, levels, expected):
    options = f"-pc_python_type spacetime.SchwarzPC -schwarz_time_parts 2 -schwarz_levels {levels}"
    words = f"--vertices 7 --data-refinement 1 --no-plots --out {tmp_path} -ksp_view {options}"
    done = launch("python", "demos/example1.py", *words.split(), ranks=ranks)
    assert (done.returncode, done.stderr) == (0, "")
    for text in (*expected, "1 to 1 subdomains on a rank", "right preconditioning", "block ILU(0)"):
        assert text in done.stdout


@pytest.mark.parallel
@pytest.mark.parametrize("more", [{}, {"levels": 2, "restriction": "steps", **EXACT_COARSE}])
@pytest.mark.slow
def test_the_transpose(more):
    built = Dense(plain_problem(VERTICES, STEPS))
    matrix, options = tensor_matrix(built.system), schwarz(space_parts=2, time_parts=2, **more)
    assert difference(built.of(matrix.multTranspose), built.matrix.T) < 1e-14
    with configured_solver(matrix, options | {"ksp_type": "preonly"}, "") as ksp:
        assert difference(built.of(ksp.solveTranspose), built.of(ksp.solve).T) < 1e-8
