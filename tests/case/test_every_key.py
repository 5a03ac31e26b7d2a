"""Each key of the manual changes a result or is refused, and a default changes nothing."""

import json
import re
import shutil
from functools import cache
from importlib.resources import files

import numpy as np
import pytest
from folders import DATA

import spacetime
from spacetime.case.file import read_case
from spacetime.discrete.forward import march_model, read_by
from spacetime.discrete.model import DiscreteTransport

DOCS = DATA.parents[1] / "docs"
SITE = files("spacetime.cli") / "outdoors"
SENSORS = {"positions": "sensors.csv", "readings": "readings.csv"}
SMALL = {"vertices": [5, 5, 3]}
KINDS = {
    "box": {
        "domain": {"box": [[-80, -80, 0], [80, 80, 20]], **SMALL},
        "time": {"steps": 4},
        "transport": {"diffusivity": 1, "velocity": [0.1, 0, 0]},
        "sensors": SENSORS | {"positions": "feet.csv"},
    },
    "outdoors": {
        "outdoors": {"gas": "methane", "wind": "wind.csv"},
        "domain": SMALL,
        "time": {"steps": 4},
        "sensors": SENSORS | {"unit": "ppm"},
    },
}
WEIGHTS = {"regularisation": {"beta_time": 1e6, "beta_space": 1e2}}
AUTOMATIC = {"beta_time": "auto", "beta_space": "auto", "region": "x < -10"}
# Another value for each key, with any entries that it needs beside it.
CHANGES = {
    "domain.box": [[-90, -80, 0], [80, 80, 20]],
    "domain.vertices": [6, 5, 3],
    "domain.grading": [1, 1, 2],
    "domain.mesh": "room.msh",
    "domain.modflow": "absent",
    "domain.refine": 1,
    "domain.unit": "yd",
    "time.steps": 5,
    "time.start": "2025-06-14T00:30:00Z",
    "time.end": "2025-06-14T02:30:00Z",
    "time.steady": True,
    "time.unit": "min",
    "time.zone": ("+01:00", {"time": {"start": "2025-06-14T01:30:00"}}),
    "transport.diffusivity": 2,
    "transport.velocity": [0, 0.1, 0],
    "transport.decay": 0.001,
    "transport.capacity": 2,
    "transport.stabilisation": "none",
    "transport.exact": (True, {"regularisation": AUTOMATIC}),
    "transport.porosity": 0.3,
    "transport.dispersivity": [5, 1],
    "transport.retardation": 2,
    "initial.concentration": 1,
    "boundary.xmin": {"concentration": 1},
    "boundary.zmin": {"flux": 1},
    "boundary.xmax": {"flux": 1},
    "sensors.positions": "moved.csv",
    "sensors.unit": "ppb",
    "sensors.paths": "paths.csv",
    "sensors.readings": {"file": "readings.csv", "skip_rows": [5]},
    "sensors.background": 1,
    "sensors.factor": 2,
    "sensors.period": "10 min",
    "sensors.stamped": (
        "end",
        {"sensors": {"period": "10 min"}, "time": {"start": "2025-06-14T00:30:00Z"}},
    ),
    "sensors.absolute_noise": {f"S{k}": k for k in range(1, 9)},
    "sensors.relative_noise": 0.5,
    "leaks.region": "x > 0",
    "leaks.candidates": "moved.csv",
    "leaks.moving": True,
    "leaks.watched_rate": 1e-6,
    "regularisation.beta_time": 1e9,
    "regularisation.beta_space": 1e4,
    "regularisation.penalty": "h1-l2",
    "regularisation.nonnegative": (True, {"sensors": {"background": 2.3}}),
    "regularisation.region": "x > -10",
    "regularisation.sparsity": (
        0.5,
        {"regularisation": {"penalty": "compact", "nonnegative": True}},
    ),
    "regularisation.price": (1e3, {"regularisation": {"nonnegative": True}}),
    "regularisation.recover": "both",
    "regularisation.boundary": (
        "zmin",
        {"regularisation": {"recover": "flux", "boundary": "xmin"}},
    ),
    "regularisation.places": "moved.csv",
    "regularisation.beta_initial": 5.0,
    "outdoors.wind": {"file": "wind.csv", "units": {"speed": "mph"}},
    "outdoors.gas": "ethane",
    "outdoors.molar_mass": 16.3,
    "outdoors.pressure": "900 hPa",
    "outdoors.temperature": "300 K",
    "outdoors.wind_height": 10,
    "leaks.areas": "pond.csv",
    "leaks.log": "log.csv",
    "outdoors.roughness": (0.5, {"outdoors": {"wind_height": 10}}),
    "outdoors.buildings": "shed.csv",
    "outdoors.latitude": (-60, {"outdoors": {"latitude": 60, "longitude": 120}}),
    "outdoors.longitude": (0, {"outdoors": {"latitude": 60, "longitude": 180}}),
}
DEFAULTS = {
    "time": {"unit": "s", "steady": False},
    "transport": {"decay": 0, "capacity": 1, "stabilisation": "auto"},
    "initial": {"concentration": 0},
    "boundary": {"zmin": {"flux": 0}},
    "sensors": {"absolute_noise": 0, "relative_noise": 0},
    "leaks": {"moving": "auto"},
    "regularisation": {"penalty": "h1-h1", "nonnegative": False, "recover": "source"},
}
OWN_DEFAULTS = {
    "box": {"domain": {"grading": [1, 1, 1]}, "sensors": {"background": 0, "factor": 1}},
    "outdoors": {
        "outdoors": {"pressure": "1013 hPa", "temperature": "288 K", "wind_height": 2.4},
        "boundary": {"xmin": {"open": True}, "zmax": "open"},
    },
}


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    folder = shutil.copytree(SITE, tmp_path_factory.mktemp("keys") / "site")
    positions = (folder / "sensors.csv").read_text()
    (folder / "feet.csv").write_text(positions.replace("x,y,z", "x (ft),y (ft),z (ft)"))
    (folder / "moved.csv").write_text(positions.replace("2.4", "3"))
    (folder / "shed.csv").write_text("xmin,xmax,ymin,ymax,height\n0,10,0,10,6")
    (folder / "pond.csv").write_text("name,x,y,z\npond,-30,0,1\npond,0,0,1\npond,-20,20,1")
    (folder / "log.csv").write_text("start,end,name\n2025-06-14T00:00Z,2025-06-15T00:00Z,S1")
    days = "2025-06-14T00:00Z,S1,0,0,2\n2025-06-15T00:00Z,S1,20,0,2"
    (folder / "paths.csv").write_text(f"time,sensor,x,y,z\n{days}")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        yield folder


def merged(*cases):
    names = {name for case in cases for name in case}
    return {n: {k: v for case in cases for k, v in case.get(n, {}).items()} for n in sorted(names)}


def simulated(case):
    model = DiscreteTransport(case.build_transport(), case.time)
    return read_by(case.readings, model, march_model(model, 1.0, None))


def inverted(case):
    return spacetime.solve(case.build_problem(), intervals=False).source


def bounded(case):
    return np.array([spacetime.solve(case.build_problem()).report["amount_high"]])


def located(case):
    if case.outdoors is None or case.outdoors.needs_mesh:
        region = None if case.leaks.region is None else [[0, -80, 0], [80, 80, 20]]
        given = {name: each.position for name, each in case.leaks.candidates.items()}
        problem = case.build_problem()
        leaks = spacetime.locate(
            problem,
            region=region,
            candidates=given or None,
            moving=case.leaks.moving,
            watched_rate=case.leaks.watched_rate,
        )
    else:
        leaks = spacetime.locate_site(json.loads(case.text))
    found = leaks.table[["x", "y", "z", "rate"]].tolist()
    return np.append(found, [leaks.report["amount_high"], *leaks.probabilities.ravel()])


@cache
def result(text, command):
    return command(read_case(json.loads(text)))


def commands(name, kind):
    """Those that the key is for, the cheapest first."""
    if name.startswith("leaks") or name.endswith(("itude", "relative_noise")):
        return [located]
    if name == "transport.exact":
        return [bounded]
    if kind == "outdoors" and re.search("height|roughness|positions|box", name):
        return [located]
    return [inverted] if name.startswith("regularisation") else [simulated, inverted]


def is_same(first, second, command):
    one, other = (result(json.dumps(case), command) for case in (first, second))
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-9, atol=0)


def test_every_key_of_the_manual_is_tried():
    keys, section = set(), None
    for line in "".join(
        (DOCS / name).read_text() for name in ("case-file.md", "outdoors.md")
    ).split("\n"):
        if found := re.match(r"(?:## |\| Under `)\[(\w+)", line):
            section = found[1]
        elif line.startswith("## "):
            section = None
        elif section and line.startswith("| `"):
            titles = line.split("|")[1]
            own = "initial" if "[initial]" in titles else section
            keys |= {f"{own}.{key}" for key in re.findall(r"`(\w+)[` ]", titles) if key != "under"}
    assert keys == set(CHANGES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"), [(n, k) for n in CHANGES for k in KINDS if k != "box" or "outdoors" not in n]
)
def test_a_key_changes_a_result_or_is_refused(kind, name, coarse_wind):
    (section, key), value = name.split("."), CHANGES[name]
    value, beside = value if isinstance(value, tuple) else (value, {})
    base = merged(KINDS[kind], WEIGHTS, beside)
    if name == "time.zone":
        base["time"]["zone"] = "UTC"
    changed = merged(base, {section: {key: value}})
    try:
        read_case(changed)
    except spacetime.InputError as error:
        assert section in str(error) or key in str(error) or str(value) in str(error)
    else:
        assert not all(is_same(base, changed, command) for command in commands(name, kind))


def test_a_harmless_key_that_released_cases_may_have_is_named_in_the_result(folder, tmp_path):
    (folder / "seconds.csv").write_text("time,sensor,value\n0,A,0\n10,A,1\n20,A,2")
    (folder / "one.csv").write_text("name,x,y,z\nA,0,0,2")
    base = merged(
        KINDS["box"], WEIGHTS, {"sensors": {"positions": "one.csv", "readings": "seconds.csv"}}
    )
    case = read_case(merged(base, {"time": {"zone": "UTC"}, "regularisation": {"sparsity": 0.5}}))
    result = spacetime.solve(case.build_problem(), intervals=False)
    np.testing.assert_array_equal(result.source, inverted(read_case(base)))
    warnings = result.save(tmp_path, plots=False, settings=case.settings)["warnings"]
    assert re.findall(r"`(\w+)` has no effect", " ".join(warnings)) == ["zone", "sparsity"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_defaults_that_are_written_out_change_nothing(kind):
    base = merged(KINDS[kind], WEIGHTS)
    full = merged(base, DEFAULTS, OWN_DEFAULTS[kind])
    assert is_same(base, full, simulated) and is_same(base, full, inverted)
    assert kind == "box" or is_same(base, full, located)
