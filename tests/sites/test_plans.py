import json
from itertools import combinations

import numpy as np
import puffs
import pytest

import spacetime
from spacetime.sites.planning.placing import Placing

CASE = """[outdoors]
gas = "methane"
wind = "wind.csv"

[sensors]
unit = "ppm"
absolute_noise = 0.05

[leaks]
candidates = "equipment.csv"

[plan]
positions = "places.csv"
rate = 0.5
duration = "1 h"
"""
# On a ring, named by their bearings from the equipment.
PLACES = {
    f"b{b}": (40 * np.sin(np.radians(b)), 40 * np.cos(np.radians(b)), 2) for b in range(0, 360, 10)
}
ROSE = "direction,speed (m/s),frequency (%)\nW,3,70\nWSW,3,0\nN,3,30\n"


def write_case(folder, case=CASE, wind=ROSE):
    puffs.write_table(folder / "places.csv", ["name", *"xyz"], ([n, *p] for n, p in PLACES.items()))
    (folder / "equipment.csv").write_text("name,x,y,z\ntank,0,0,1.5\n")
    (folder / "wind.csv").write_text(wind)
    (folder / "case.toml").write_text(case)
    return folder / "case.toml"


def bearings(names):
    return sorted(int(name[1:]) for name in names)


def test_the_choice_is_the_best_of_all_where_a_greedy_one_is_not():
    gains = np.zeros((12, 12), np.float32)
    gains[0, 2:10], gains[1, :6], gains[2, 6:] = 1, 1, 1
    gains[3:] = np.random.default_rng(0).uniform(size=(9, 12)) < 0.2

    def chance(evidence):
        return 1.0 * (evidence >= 1)

    layouts = Placing(gains, 0 * gains[0], chance).layouts(3, 3, np.random.default_rng(0))
    for count in (1, 2, 3):
        best = max(
            chance(gains[list(each)].sum(0)).sum() for each in combinations(range(12), count)
        )
        assert chance(gains[layouts[count]].sum(0)).sum() == best
    assert (layouts[1], sorted(layouts[2])) == ([0], [1, 2])


@pytest.mark.parallel
def test_sensors_go_downwind_in_the_order_of_the_roses_shares(shared_folder, comm):
    comm.bcast(comm.rank or write_case(shared_folder))
    plan = spacetime.plan_sensors(shared_folder / "case.toml", 2)
    one, two = plan.report["by_count"][:2]
    assert bearings(one["names"]) == pytest.approx([90], abs=10)
    assert bearings(plan.sensors) == pytest.approx([90, 180], abs=10)
    assert 0.55 < one["share_caught"] < 0.72 and 0.85 < two["share_caught"] <= 1
    assert 1 < plan.report["minutes_to_catch"] < 30 and 2 < plan.report["position_error"] < 40


def test_a_place_that_is_always_upwind_catches_nothing(tmp_path):
    case = write_case(tmp_path, wind="direction,speed (m/s),frequency (%)\nW,6,100\nWSW,6,0\n")
    (tmp_path / "places.csv").write_text("name,x,y,z\nwest,-90,0,2\n")
    plan = spacetime.plan_sensors(case, 1)
    plan.save(tmp_path / "out")
    assert plan.report["share_caught"] == 0
    assert json.loads((tmp_path / "out/report.json").read_text())["minutes_to_catch"] is None
    assert "&nbsp;min" not in (tmp_path / "out/report.html").read_text()


def test_it_adds_to_sensors_that_are_there(tmp_path):
    (tmp_path / "sensors.csv").write_text("name,x,y,z\nb180,40,0,2\n")
    case = write_case(tmp_path, CASE.replace("unit", 'positions = "sensors.csv"\nunit'))
    plan = spacetime.plan_sensors(case, 1)
    assert bearings(plan.sensors) == pytest.approx([180], abs=10)
    assert (plan.report["present"], plan.report["places"]) == (1, 35)
    assert [each["sensors"] for each in plan.report["by_count"]][:2] == [0, 1]


@pytest.mark.slow
def test_the_command_plans_a_region_from_a_record_and_its_table_serves_as_sensors(tmp_path, launch):
    wind, ppm = puffs.site([], 720)
    puffs.write_site(tmp_path, wind, ppm)
    bare = CASE.replace('candidates = "equipment.csv"', "region = [[-10, -10, 0], [10, 10, 3]]")
    bare = bare.replace('[sensors]\nunit = "ppm"\nabsolute_noise = 0.05\n', "")
    case = write_case(tmp_path, bare, (tmp_path / "wind.csv").read_text())
    assert "36 places" in launch("spacetime", "check", case).stdout
    done = launch("spacetime", "plan", case, "--sensors", 3, "--out", tmp_path / "plan")
    assert (done.returncode, done.stderr) == (0, "")
    report = json.loads((tmp_path / "plan/report.json").read_text())
    assert "noise is taken as 0.1 ppm" in report["warnings"][0]
    assert (
        f"{min(report['share_caught'], 0.99):.0%} of leaks"
        in (tmp_path / "plan/report.html").read_text()
    )
    titles, *rows = (tmp_path / "plan/planned-sensors.csv").read_text().splitlines()
    assert titles == "name,x,y,z"
    for name, *point in (row.split(",") for row in rows):
        assert list(map(float, point)) == pytest.approx(PLACES[name])
    # The wind goes round evenly.
    assert np.diff(bearings(row.split(",")[0] for row in rows)).min() > 50

    there = '[sensors]\npositions = "plan/planned-sensors.csv"\nunit = "ppm"\n'
    case.write_text(bare + there)
    again = spacetime.plan_sensors(case, 0).report
    assert again["share_caught"] == pytest.approx(report["share_caught"], abs=0.05)


@pytest.mark.slow
def test_among_buildings_the_place_behind_a_wall_loses(tmp_path, coarse_wind):
    """On open ground the nearer place, behind the wall, is the better."""
    case = write_case(
        tmp_path, CASE.replace("0.5", "0.1"), "direction,speed,frequency\n270,3,1\n265,3,0\n"
    )
    (tmp_path / "places.csv").write_text("name,x,y,z\nbehind,28,0,2\nbeside,12,-14,2\n")
    (tmp_path / "buildings.csv").write_text("xmin,xmax,ymin,ymax,height\n14,24,-14,14,14\n")
    assert list(spacetime.plan_sensors(case, 1).sensors) == ["behind"]
    case.write_text(
        case.read_text().replace(
            "[sensors]", 'buildings = "buildings.csv"\nwind_height = 20\n[sensors]'
        )
    )
    assert list(spacetime.plan_sensors(case, 1).sensors) == ["beside"]


@pytest.mark.parametrize(
    ("old", "new", "count", "message"),
    [
        ("rate = 0.5", "", 1, "'rate' is missing"),
        ("rate = 0.5", 'rate = "2 ppm"', 1, "rate must be a number and a unit"),
        ('"1 h"', "1", 1, "from a minute to a week"),
        ("", "", 37, "only 36 places"),
        ("", "", 0, "at least one"),
        ("[leaks]", "[time]\nend = 5\n[leaks]", 1, "rose has no times"),
    ],
)
def test_what_cannot_be_planned_is_refused(tmp_path, old, new, count, message):
    with pytest.raises(spacetime.InputError, match=message):
        spacetime.plan_sensors(write_case(tmp_path, CASE.replace(old, new)), count)


def test_too_many_places_are_refused_at_once(tmp_path):
    case = write_case(tmp_path)
    rows = ([f"p{k}", k % 141, k // 141, 2] for k in range(20000))
    puffs.write_table(tmp_path / "places.csv", ["name", *"xyz"], rows)
    with pytest.raises(spacetime.InputError, match="20,000 places, and the limit is 5,000"):
        spacetime.plan_sensors(case, 4)
