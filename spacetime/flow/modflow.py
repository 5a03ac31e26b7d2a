"""The grid and the steady flow of a MODFLOW 6 simulation that has run, read by FloPy."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.errors import InputError, notice

TIME_UNITS = {"seconds": "s", "minutes": "min", "hours": "h", "days": "d", "years": "yr"}
LENGTH_UNITS = {"feet": "ft", "meters": "m", "centimeters": "cm"}
# Flows that differ by less than this share of their size are the same.
SAME_FLOW = 0.01
# Evaporation takes water and leaves what is dissolved in it.
EVAPORATION = ("EVT", "EVTA", "UZF-GWET")
RETURNING = {"lak6": "lakes", "sfr6": "streams", "maw6": "wells", "uzf6": "soil", "mvr6": "movers"}
NO_HEAD = 1e29  # MODFLOW marks dry and inactive cells with 1e30, of either sign


@dataclass(frozen=True, eq=False)
class ModflowModel:
    """Cells are numbered by layer and then in plan. Arrays of them are (layers, cells in plan).

    `flows[n, m]` is the water that enters the cell n from m in a unit of time, and `withdrawn` is
    what leaves the model from each cell, with all that is dissolved in it.
    """

    folder: Path
    corners: np.ndarray  # x and y
    outlines: list[np.ndarray]  # for each cell in plan, the numbers of its corners
    tops: np.ndarray  # of the saturated part
    bottoms: np.ndarray
    surface: np.ndarray  # the model's top
    is_wet: np.ndarray
    flows: sp.csr_array
    withdrawn: np.ndarray
    time_unit: str | None
    length_unit: str | None


def read_modflow(folder: Path) -> ModflowModel:
    """`folder` has mfsim.nam, or is that file."""
    folder = folder.parent if folder.name.lower() == "mfsim.nam" else folder
    if not (folder / "mfsim.nam").is_file():
        raise InputError(
            f"{folder} has no mfsim.nam, and so is no MODFLOW 6 simulation. The program mf5to6 "
            "converts a model of an older MODFLOW."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            return _read(folder)
    except InputError as error:
        raise InputError(f"the MODFLOW simulation in {folder} {error}") from None
    except Exception as error:  # FloPy has no one kind for a damaged file
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"FloPy cannot read the simulation in {folder}: {cause}") from None


def _read(folder: Path) -> ModflowModel:
    import flopy  # here, because it takes a second

    simulation = flopy.mf6.MFSimulation.load(
        sim_ws=folder, load_only=["dis", "disv", "npf", "oc"], verbosity_level=0
    )
    models = [each for each in simulation.model_dict.values() if each.model_type.startswith("gwf")]
    if len(models) != 1:
        raise InputError(f"has {len(models)} flow models, and only one can be used")
    [model] = models
    packages = {str(kind).lower() for kind in model.name_file.packages.array["ftype"]}
    if "disu6" in packages:
        raise InputError("has a DISU grid. Only DIS and DISV, which have layers, can be used")
    if "buy6" in packages:
        raise InputError("has the package BUY, whose flow depends on the concentration")
    for kind in sorted(packages & RETURNING.keys()):
        notice(f"water that enters from the {RETURNING[kind]} of {folder} is taken to be clean")

    grid, layout = model.modelgrid, model.get_package("dis")
    shape = grid.nlay, grid.ncpl
    faces = np.reshape(grid.top_botm, (grid.nlay + 1, -1))
    is_wet = np.ones(shape, bool) if grid.idomain is None else grid.idomain.reshape(shape) > 0
    tops, is_convertible = faces[:-1], model.npf.icelltype.array.reshape(shape) != 0
    if (is_convertible & is_wet).any():
        with flopy.utils.HeadFile(_output(folder, model, "head")) as file:
            heads = file.get_data().reshape(shape)
        tops = np.where(is_convertible, np.minimum(tops, heads), tops)
        is_wet &= abs(heads) < NO_HEAD
    is_wet &= tops > faces[1:]
    if not is_wet.any():
        raise InputError("has no cell with water in it")

    named = getattr(layout, "grb_filerecord", None)
    name = named.array[0][0] if named is not None and named.has_data() else f"{layout.filename}.grb"
    if not (folder / name).is_file():
        raise InputError(f"has no {name}. Run it, without the option NOGRB")
    links = flopy.mf6.utils.MfGrdFile(folder / name)
    with flopy.utils.CellBudgetFile(_output(folder, model, "budget"), precision="double") as budget:
        flows, withdrawn = _flows(budget, links, is_wet.ravel(), "evt6" in packages)
    return ModflowModel(
        folder,
        np.array(grid.verts, float),
        [np.array([*dict.fromkeys(k for k in own if k is not None)]) for own in grid.iverts],
        tops,
        faces[1:],
        faces[0],
        is_wet,
        flows,
        withdrawn.reshape(shape),
        TIME_UNITS.get(str(simulation.tdis.time_units.get_data()).lower()),
        LENGTH_UNITS.get(str(layout.length_units.get_data()).lower()),
    )


def _output(folder: Path, model: Any, kind: str) -> Path:
    control = model.get_package("oc")
    record = control and getattr(control, f"{kind}_filerecord").array
    if record is None:
        raise InputError(f"saves no {kind}. Give its OC package a {kind.upper()} FILEOUT")
    path = folder / record[0][0].replace("\\", "/")
    if not path.is_file() or not path.stat().st_size:
        raise InputError(f"has no {kind} in {path.name}. Run it, with SAVE {kind.upper()} in OC")
    return path


def _flows(
    budget: Any, links: Any, is_wet: np.ndarray, evaporates: bool
) -> tuple[sp.csr_array, np.ndarray]:
    kinds = [name.strip() for name in budget.get_unique_record_names(decode=True)]
    if "FLOW-JA-FACE" not in kinds:
        raise InputError(
            "saves no flows between its cells. Put SAVE_FLOWS in the model's name file"
        )
    if evaporates and not set(kinds) & set(EVAPORATION):
        raise InputError("saves no flows of EVT. Put SAVE_FLOWS in the model's name file")
    *earlier, last = (np.ravel(each) for each in budget.get_data(text="FLOW-JA-FACE"))
    if any(np.linalg.norm(each - last) > SAME_FLOW * np.linalg.norm(last) for each in earlier):
        raise InputError(
            "has a flow that changes in time, and only a steady one can be used. Run it with one "
            "steady stress period."
        )
    kept = sp.diags_array(1.0 * is_wet)
    flows = sp.csr_array(kept @ sp.csr_array((last, links.ja, links.ia), kept.shape) @ kept)
    flows = sp.csr_array(flows - sp.diags_array(flows.diagonal()))  # which holds the residual

    # What no saved package accounts for is taken as one more.
    unaccounted, withdrawn = -flows.sum(axis=1), np.zeros(len(is_wet))
    headers = budget.recordarray
    for number in np.flatnonzero(
        headers[["kstp", "kper"]] == headers[["kstp", "kper"]][-1]
    ).tolist():
        kind = headers["text"][number].decode().strip()
        if kind == "FLOW-JA-FACE" or kind.startswith("DATA-"):
            continue
        cells, entering = np.arange(len(is_wet)), np.ravel(budget.get_record(number))
        if entering.dtype.names:
            cells, entering = entering["node"] - 1, entering["q"]
        if kind.startswith("STO-") and abs(entering).sum() > SAME_FLOW * abs(last).max():
            raise InputError("takes water from storage, and only a steady flow can be used")
        unaccounted -= np.bincount(cells, entering, len(is_wet))
        if kind not in EVAPORATION:
            withdrawn += np.bincount(cells, np.maximum(-entering, 0), len(is_wet))
    return flows, withdrawn + np.maximum(-unaccounted, 0)
