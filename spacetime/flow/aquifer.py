"""A MODFLOW model on triangles or tetrahedra, with a velocity that has its very flows.

Each cell in plan is a fan of triangles around its centre. With layers, each triangle is a prism of
three tetrahedra. The velocity is Raviart and Thomas's of the lowest order: in a simplex with the
volume V, the corners x_i and the flows Q_i out through the opposite faces, it is
sum_i Q_i (x - x_i) / (d V). So it conserves the water, and crosses no outer face.
"""

import numpy as np
import scipy.sparse as sp
import shapely
from scipy.sparse.linalg import spsolve

from ..problem.simplices import faces_of, hat_gradients, signed_volumes
from ..runtime.errors import InputError
from .modflow import ModflowModel

# Of the largest flow: a smaller one may pass between cells that share no face.
NEGLIGIBLE = 1e-6


class Aquifer:
    """`points` and `cells` are the mesh. The other arrays have a row for each simplex.

    `fluxes` are the velocities at the `centres`. They and the withdrawal are for a unit of the
    mesh's own measure, so with one layer they have the thickness as a factor. `fullness` is the
    aquifer's volume in a unit of that measure.
    """

    def __init__(self, model: ModflowModel) -> None:
        self.model, (layers, count) = model, model.is_wet.shape
        self._plan, self._fans, self._columns, areas = _fans(model)
        layer, fan = np.nonzero(model.is_wet[:, self._columns])
        parents, cells, points = layer * count + self._columns[fan], self._fans[fan], self._plan
        if layers > 1:
            self._heights = self._surfaces()
            points = np.column_stack([np.tile(points, (layers + 1, 1)), self._heights.ravel()])
            upper = np.sort(cells, axis=1) + len(self._plan) * layer[:, None]
            prisms = np.hstack([upper, upper + len(self._plan)])
            cells, parents = (
                np.vstack([prisms[:, k : k + 4] for k in range(3)]),
                np.tile(parents, 3),
            )
        used, cells = np.unique(cells, return_inverse=True)
        self.points, self.cells = points[used], cells.reshape(len(parents), -1)
        corners, self._parents = self.points[self.cells], parents
        self.centres, self._sizes = (
            corners.mean(axis=1),
            abs(signed_volumes(self.points, self.cells)),
        )
        whole = np.bincount(parents, self._sizes)[parents]
        self.fullness = ((model.tops - model.bottoms) * areas).ravel()[parents] / whole
        self.withdrawal = model.withdrawn.ravel()[parents] / whole
        outflows, axes = self._outflows(corners), self.points.shape[1]
        self.divergence = outflows.sum(axis=1) / self._sizes
        self.fluxes = np.einsum("ci,cik->ck", outflows, self.centres[:, None] - corners)
        self.fluxes /= axes * self._sizes[:, None]

    def in_water(self, points: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cuts upright screens from `points` to `ends` to the saturated depth.

        A point between the water table and the model's top goes to the water table. The mesh's top
        and bottom slope where MODFLOW's step, so this also keeps within the mesh what is in a cell.
        """
        both = np.array([points, ends], float)
        if self.points.shape[1] == 2:
            return both[0], both[1]
        triangles = shapely.STRtree(shapely.polygons(self._plan[self._fans]))
        for number, fan in triangles.query(shapely.points(points[:, :2]), "intersects").T:
            column, corners = self._columns[fan], self._fans[fan]
            wet, heights = np.flatnonzero(self.model.is_wet[:, column]), both[:, number, 2]
            if not wet.size or (points[number, :2] != ends[number, :2]).any():
                continue
            offsets = self._plan[corners] - points[number, :2]
            weights = np.linalg.solve(np.vstack([np.ones(3), offsets.T]), [1, 0, 0])
            lowest, highest = self._heights[[wet[-1] + 1, wet[0]]][:, corners] @ weights
            is_above = heights.min() > max(self.model.surface[column], highest)
            if not is_above and heights.max() >= min(self.model.bottoms[wet[-1], column], lowest):
                heights[:] = np.clip(heights, lowest, highest)
        return both[0], both[1]

    def _surfaces(self) -> np.ndarray:
        """(layers + 1, points in plan). Each layer has the mean thickness of the cells around."""
        model, places = self.model, (self._fans.ravel(), np.repeat(self._columns, 3))
        around = sp.csr_array((np.ones(len(places[0])), places)).sign()
        counts = (around @ (1.0 * model.is_wet.T)).T

        def means(values: np.ndarray) -> np.ndarray:
            return (around @ np.where(model.is_wet, values, 0).T).T / np.maximum(counts, 1)

        bottoms, thicknesses = means(model.bottoms), means(model.tops - model.bottoms)
        heights = np.zeros((len(counts) + 1, len(self._plan)))
        is_borne = np.zeros(len(self._plan), bool)
        for layer in reversed(range(len(counts))):
            heights[layer + 1] = np.where(is_borne, heights[layer + 1], bottoms[layer])
            heights[layer], is_borne = heights[layer + 1] + thicknesses[layer], counts[layer] > 0
        return heights

    def _outflows(self, corners: np.ndarray) -> np.ndarray:
        """(simplices, faces opposite each corner)

        Between cells they are MODFLOW's, shared by area. Within a cell they are those of its mean
        velocity, changed by as little as leaves its sources spread evenly.
        """
        parents, flows, count = self._parents, self.model.flows, corners.shape[1]
        normals = -hat_gradients(corners) * (count - 1) * self._sizes[:, None, None]  # times areas
        normals = normals.reshape(-1, count - 1)
        faces = np.sort(faces_of(self.cells)).reshape(len(normals), -1)
        order = np.lexsort(faces.T)
        is_pair = (faces[order[1:]] == faces[order[:-1]]).all(axis=1)
        one, other = order[:-1][is_pair], order[1:][is_pair]
        cells = np.repeat(parents, count)
        is_inner, areas = cells[one] == cells[other], np.linalg.norm(normals, axis=1)

        outflows = np.zeros(len(faces))
        outer = np.append(one[~is_inner], other[~is_inner])
        pairs = cells[outer], cells[np.append(other[~is_inner], one[~is_inner])]
        shared = sp.csr_array((areas[outer], pairs), flows.shape)
        self._check_all_shared(shared)
        if outer.size:
            outflows[outer] = -flows[pairs] * areas[outer] / shared[pairs]

        members = sp.csr_array((np.ones(len(parents)), (parents, np.arange(len(parents)))))
        whole = (members @ self._sizes)[parents]
        middles = (members @ (self._sizes[:, None] * self.centres))[parents] / whole[:, None]
        arms = self.points[faces].mean(axis=1) - np.repeat(middles, count, axis=0)
        moments = (outflows[:, None] * arms).reshape(len(parents), count, -1).sum(axis=1)
        mean = (members @ moments)[parents] / whole[:, None]
        wanted = (members @ outflows.reshape(-1, count).sum(axis=1))[parents] * self._sizes / whole

        one, other = one[is_inner], other[is_inner]
        outflows[one] = np.sum(mean[one // count] * normals[one], axis=1)
        outflows[other] = -outflows[one]
        identity = sp.eye_array(len(parents), format="csr")
        jumps = identity[one // count] - identity[other // count]
        ease = areas[one] / np.linalg.norm(jumps @ self.centres, axis=1)
        laplacian = jumps.T @ sp.diags_array(ease) @ jumps
        # One simplex of each cell is tied down, since a constant potential moves nothing.
        is_first = np.isin(np.arange(len(parents)), np.unique(parents, return_index=True)[1])
        laplacian += sp.diags_array(is_first * laplacian.diagonal())
        lacking = wanted - outflows.reshape(-1, count).sum(axis=1)
        change = ease * (jumps @ spsolve(sp.csc_array(laplacian), lacking))
        outflows[one] += change
        outflows[other] -= change
        return outflows.reshape(-1, count)

    def _check_all_shared(self, shared: sp.csr_array) -> None:
        flows = abs(self.model.flows)
        lost = sp.coo_array(flows - flows * shared.sign())
        if lost.data.max(initial=0) > NEGLIGIBLE * flows.max():
            cells = [_cell_text(self.model, each[lost.data.argmax()]) for each in lost.coords]
            raise InputError(
                f"in {self.model.folder}, water flows between {cells[0]} and {cells[1]}, which "
                "share no face. Cells that pass flow through (IDOMAIN below 0) cannot be used, and "
                "a cell of DISV must list every vertex on its sides."
            )


def _cell_text(model: ModflowModel, number: int) -> str:
    layer, cell = divmod(int(number), len(model.outlines))
    return f"cell {cell + 1} of layer {layer + 1}"


def _fans(model: ModflowModel) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The points in plan, the triangles, the cell of each, and the cells' areas."""
    columns = np.repeat(np.arange(len(model.outlines)), list(map(len, model.outlines)))
    starts = np.concatenate(model.outlines)
    ends = np.concatenate([np.roll(outline, -1) for outline in model.outlines])
    outlines = shapely.polygons(shapely.linearrings(model.corners[starts], indices=columns))
    points = np.vstack([model.corners, shapely.get_coordinates(shapely.centroid(outlines))])
    fans, areas = (
        np.column_stack([starts, ends, len(model.corners) + columns]),
        shapely.area(outlines),
    )
    is_folded = np.bincount(columns, abs(signed_volumes(points, fans))) > (1 + 1e-6) * areas
    if (is_folded & model.is_wet.any(axis=0)).any():
        cell = (is_folded & model.is_wet.any(axis=0)).argmax() + 1
        raise InputError(f"in {model.folder}, the cell {cell} is too far from convex")
    return points, fans, columns, areas


def dispersion(fluxes: np.ndarray, dispersivities: list[float]) -> np.ndarray:
    """(simplices, axes, axes): porosity times the mechanical dispersion, for Darcy's fluxes q.

    That is |q| times the first dispersivity along the flow, the second across it on the level, and
    the last across both (Burnett and Frind, Water Resour. Res. 23, 1987).
    """
    along, across, upright = dispersivities[0], dispersivities[1], dispersivities[-1]
    axes, speeds = fluxes.shape[1], np.linalg.norm(fluxes, axis=1)
    # Still water would not mix at all, which no mesh can follow.
    speeds = np.hypot(speeds, 1e-3 * speeds.mean() or 1e-300)[:, None, None]
    sideways = np.column_stack([-fluxes[:, 1], fluxes[:, 0], 0 * speeds[:, 0]])[:, :axes]
    least = upright if axes == 3 else across
    tensors = (along - least) * fluxes[:, :, None] * fluxes[:, None]
    tensors += (across - least) * sideways[:, :, None] * sideways[:, None]
    return least * speeds * np.eye(axes) + tensors / speeds
