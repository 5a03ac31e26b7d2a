"""Aquifers from MODFLOW 6, which is also the independent check of the transport in them."""

import shutil
from dataclasses import replace

import aquifer_study
import flopy
import numpy as np
import pytest
from modflow_site import Site

import spacetime
from spacetime.case.file import read_case
from spacetime.discrete.forward import march_model
from spacetime.discrete.model import DiscreteTransport
from spacetime.discrete.walls import wall_crossings
from spacetime.flow.aquifer import Aquifer
from spacetime.flow.modflow import read_modflow

pytestmark = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 is not on the PATH")


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(("seed", "is_confined"), [(2000, True), (2005, False)])
def test_a_forward_run_in_one_layer_agrees_with_modflows(shared_folder, comm, seed, is_confined):
    site, theirs = replace(Site.drawn(seed), is_confined=is_confined), None
    if comm.rank == 0:
        theirs = site.transport(shared_folder / "true", aquifer_study.SPLIT)[:, 0]
        site.write_case(shared_folder, theirs, seed)
    theirs, case = comm.bcast(theirs), shared_folder / "case.toml"
    assert aquifer_study.forward_error(site, case, theirs) < 0.05
    transport = read_case(case).build_transport()
    assert not wall_crossings(transport, DiscreteTransport(transport, spacetime.TimeGrid(0, 1, 1)))


@pytest.mark.slow
def test_layers_and_screened_wells_agree_with_modflows(tmp_path):
    site = replace(Site.drawn(2002), layers=3)
    theirs = site.transport(tmp_path / "true").mean(axis=1)
    site.write_case(tmp_path, theirs, 0)
    for name, titles, heights in (
        ("wells", "screen top,screen bottom", "25,0"),
        ("places", "z", "16.7"),
    ):
        header, *rows = (tmp_path / f"{name}.csv").read_text().split()
        lines = [f"{header},{titles}", *(f"{row},{heights}" for row in rows)]
        (tmp_path / f"{name}.csv").write_text("\n".join(lines))
    case = read_case(tmp_path / "case.toml")
    assert case.readings.lengths == pytest.approx(20)
    assert aquifer_study.forward_error(site, tmp_path / "case.toml", theirs) < 0.05
    found, low, high = spacetime.solve(case.build_problem()).places.amounts.T
    # The three places lie within 60 m of one another, so only their total is sure.
    assert found.sum() == pytest.approx(site.amounts.sum(), rel=0.1)
    assert (low <= site.amounts).all() and (site.amounts < high).all()


@pytest.mark.slow
def test_seeded_aquifers(tmp_path):
    rows = [row for seed in range(1000, 1004) for row in aquifer_study.scores(seed, tmp_path)]
    assert np.nanmedian([row["error"] for row in rows]) < 0.1
    assert np.mean([row["held"] for row in rows]) >= 0.8
    assert not any(row["said to emit"] and not row["emits"] for row in rows)


def channel(folder, change=None, *, layers=1, periods=1, is_vertex_grid=False, **options):
    """100 by 40 by 10 m. The head falls by 0.9 m over the 90 m between the outer cells' middles, so
    with a conductivity of 10 m/d the Darcy flux is 0.1 m/d."""
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(
        simulation,
        nper=periods,
        perioddata=[(1, 1, 1)] * periods,
        time_units=options.get("time", "days"),
    )
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-9, inner_dvclose=1e-10, outer_maximum=100)
    model = flopy.mf6.ModflowGwf(
        simulation, modelname="channel", save_flows=options.get("saves", True)
    )
    grid = {
        "nlay": layers,
        "top": 10,
        "botm": np.linspace(10, 0, layers + 1)[1:],
        "length_units": "meters",
    }
    cells = [
        (layer, row, column) for layer in range(layers) for row in range(4) for column in (0, 9)
    ]
    heads = [[cell, 20 - cell[2] / 10] for cell in cells]
    if is_vertex_grid:
        vertices = [
            (11 * row + k, 10.0 * k, 40 - 10.0 * row) for row in range(5) for k in range(11)
        ]
        firsts = enumerate(11 * row + k for row in range(4) for k in range(10))
        outlines = [
            (n, vertices[k][1] + 5, vertices[k][2] - 5, 5, k, k + 1, k + 12, k + 11, k)
            for n, k in firsts
        ]
        flopy.mf6.ModflowGwfdisv(
            model, ncpl=40, nvert=55, vertices=vertices, cell2d=outlines, **grid
        )
        heads = [[(layer, 10 * row + column), head] for (layer, row, column), head in heads]
    else:
        flopy.mf6.ModflowGwfdis(
            model, nrow=4, ncol=10, delr=10, delc=10, **grid, **options.get("grid", {})
        )
    flopy.mf6.ModflowGwfnpf(model, k=10, save_flows=options.get("saves_inner", False))
    flopy.mf6.ModflowGwfic(model, strt=20)
    flopy.mf6.ModflowGwfchd(model, stress_period_data=heads)
    flopy.mf6.ModflowGwfoc(model, budget_filerecord="channel.cbc", saverecord=[("BUDGET", "ALL")])
    if change:
        change(model)
    simulation.write_simulation(silent=True)
    assert simulation.run_simulation(silent=True)[0]
    return folder


@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize(
    "options", [{}, {"is_vertex_grid": True}, {"saves": False, "saves_inner": True}, {"periods": 3}]
)
def test_an_even_flow_is_darcys(tmp_path, layers, options):
    aquifer = Aquifer(read_modflow(channel(tmp_path, layers=layers, **options)))
    x, thickness = aquifer.centres[:, 0], 10 if layers == 1 else 1
    inner = aquifer.fluxes[abs(x - 50) < 40] / thickness
    assert abs(inner - [0.1, 0, 0][: inner.shape[1]]).max() < 1e-6
    assert aquifer.fullness == pytest.approx(thickness)
    assert aquifer.withdrawal == pytest.approx((x > 90) * 0.01 * thickness, abs=1e-7)


def test_evaporation_leaves_the_pollutant_and_a_well_takes_it(tmp_path):
    def add(model):
        flopy.mf6.ModflowGwfevta(model, surface=10, rate=1e-3, depth=1)
        flopy.mf6.ModflowGwfwel(model, stress_period_data=[[(0, 1, 5), -3.0]])
        flopy.mf6.ModflowGwfrcha(model, recharge=5e-4)

    withdrawn = read_modflow(channel(tmp_path, add)).withdrawn.reshape(4, 10)[:, 1:9]
    assert withdrawn == pytest.approx(3.0 * (np.arange(32) == 12).reshape(4, 8), abs=1e-6)


def case_on(folder, wells="name,x,y\nW,55,20", times=("0", "10"), **sections):
    (folder / "wells.csv").write_text(wells)
    (folder / "readings.csv").write_text("\n".join(["time,W", *(f"{time},1" for time in times)]))
    tables = {"positions": str(folder / "wells.csv"), "readings": str(folder / "readings.csv")}
    stated = {
        "domain": {"modflow": str(folder)},
        "time": {"steps": 2},
        "transport": {"porosity": 0.25, "dispersivity": [5, 1]},
        "sensors": tables,
    }
    return read_case({k: stated.get(k, {}) | sections.get(k, {}) for k in stated | sections})


@pytest.mark.parametrize(
    ("sections", "speed"),
    [
        ({}, 0.4),
        ({"times": ("2020-01-01", "2020-01-11")}, 0.4),
        ({"time": {"unit": "h"}}, 0.4 / 24),
        ({"transport": {"retardation": 2}}, 0.2),
    ],
)
@pytest.mark.slow
def test_a_puff_drifts_spreads_and_decays_as_stated(tmp_path, sections, speed):
    """Its variance grows by twice the dispersivity for each unit of the way."""
    duration = 12 / speed
    puff = {"concentration": "exp(-((x - 35)^2 + (y - 20)^2) / 50)"}
    stated = {"dispersivity": [1, 0.25], "decay": 1 / duration, "stabilisation": "none"}
    sections = sections | {"transport": stated | sections.get("transport", {})}
    transport = case_on(
        channel(tmp_path), initial=puff, domain={"refine": 1}, **sections
    ).build_transport()
    model = DiscreteTransport(transport, spacetime.TimeGrid(0, duration, 30))
    first, *_, last = (model.volumes * level for level in march_model(model, 0.0, None))
    means = [np.average(model.space.points, axis=0, weights=each) for each in (first, last)]
    squares = [each @ model.space.points**2 / each.sum() for each in (first, last)]
    assert last.sum() / first.sum() == pytest.approx(np.exp(-1), rel=0.01)
    assert means[1] - means[0] == pytest.approx([12, 0], abs=0.1)
    grown = squares[1] - means[1] ** 2 - squares[0] + means[0] ** 2
    assert grown == pytest.approx([24, 6], rel=0.1)


def pumps_later(model):
    flopy.mf6.ModflowGwfwel(model, stress_period_data={1: [[(0, 1, 5), -30.0]]})


def evaporates(model):
    flopy.mf6.ModflowGwfevta(model, surface=10, rate=1e-3, depth=1)


PASSING = np.array(
    [np.ones((4, 10)), np.where(np.arange(40).reshape(4, 10) == 15, -1, 1), np.ones((4, 10))], int
)


def pumps_below(model):
    flopy.mf6.ModflowGwfwel(model, stress_period_data=[[(2, 1, 5), -30.0]])


@pytest.mark.parametrize(
    ("built", "stated", "message"),
    [
        ({"change": pumps_later, "periods": 2}, {}, "flow that changes in time"),
        ({"saves": False}, {}, "SAVE"),
        ({"saves": False, "saves_inner": True, "change": evaporates}, {}, "no flows of EVT"),
        ({"grid": {"nogrb": True}}, {}, "NOGRB"),
        ({"layers": 3, "grid": {"idomain": PASSING}, "change": pumps_below}, {}, "IDOMAIN"),
        ({"time": None}, {"times": ("2020-01-01", "2020-01-11")}, "states no TIME_UNITS"),
        ({}, {"domain": {"unit": "ft"}}, "the MODFLOW model is in m"),
        ({}, {"domain": {"vertices": [3, 3]}}, "out of place"),
        ({}, {"transport": {"velocity": [1, 0]}}, "give the velocity"),
        ({}, {"transport": {"porosity": 25}}, "porosity is a share"),
        ({}, {"transport": {"dispersivity": 5}}, "longitudinal, transverse"),
        ({}, {"boundary": {"xmin": "open"}}, "where water enters"),
        ({"layers": 2}, {"wells": "name,x,y,screen_top,screen_bottom\nW,55,20,2,8"}, "not depths"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(tmp_path, built, stated, message):
    with pytest.raises(spacetime.InputError, match=message):
        case_on(channel(tmp_path, **built), **stated)


def test_a_folder_that_has_not_run_or_is_damaged(tmp_path):
    with pytest.raises(spacetime.InputError, match=r"has no mfsim\.nam"):
        read_modflow(tmp_path)
    budget = channel(tmp_path) / "channel.cbc"
    budget.write_bytes(budget.read_bytes()[:700])
    with pytest.raises(spacetime.InputError, match="simulation in"):
        read_modflow(tmp_path)
    budget.unlink()
    with pytest.raises(spacetime.InputError, match="Run it"):
        read_modflow(tmp_path)
