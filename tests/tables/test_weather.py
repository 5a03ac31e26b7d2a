"""Winds as weather services and reanalyses give them. Each is 5 m/s from 240 degrees."""

import netCDF4
import numpy as np
import pytest
from mpi4py import MPI

import spacetime
from spacetime.case.file import read_case
from spacetime.case.planning import read_planning_case

U, V = 5 * np.sin(np.radians(60)), 2.5
START = "2025-03-11T09:00:00+00:00"
IN_METRES = "name,x,y,z\nA,0,0,2\nB,50,0,2"
IN_DEGREES = "name,lon,lat,z\nA,-101.2,38.4,2\nB,-101.2,38.401,2"


def case_of(folder, file, sensors=IN_METRES, **settings):
    (folder / "s.csv").write_text(sensors)
    return {
        "outdoors": {"gas": "methane", "wind": {"file": folder / file, **settings}},
        "sensors": {"positions": folder / "s.csv", "unit": "ppm"},
    }


def assert_wind(case, height):
    site = read_case(case, with_readings=False)
    assert site.calendar.date(0) == START
    assert site.outdoors.wind.times.tolist() == [0, 3600]
    np.testing.assert_allclose(site.outdoors.wind.values, [[U, V, 0]] * 2, rtol=2e-3)
    assert site.outdoors.wind_height == height


def hours(head, row, first=9):
    return "\n".join([head, *(row.format(hour) for hour in (first, first + 1))])


SERVICES = {
    "Open-Meteo": (
        hours(
            "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
            "52.5,13.4,38.0,7200,Europe/Berlin,CEST\n\n"
            "time,rain (mm),wind_speed_10m (km/h),wind_direction_10m (°)",
            "2025-03-11T{:02}:00,0.0,18.0,240",
            11,
        ),
        {},
        10,
    ),
    "NSRDB": (
        hours(
            "Source,Location ID,Latitude,Time Zone,Local Time Zone,Wind Speed Units\n"
            "NSRDB,149190,39.73,-7,-7,m/s\nYear,Month,Day,Hour,Minute,Wind Speed,Wind Direction",
            "2025,3,11,{},0,5,240",
            2,
        ),
        {},
        2,
    ),
    "NDBC": (
        hours(
            "#YY  MM DD hh mm WDIR WSPD GST\n#yr  mo dy hr mn degT m/s  m/s",
            "2025 03 11 {:02} 00 240  5.0  6.1",
        ),
        {"zone": "UTC"},
        2,
    ),
    "Iowa's ASOS": (
        hours("station,valid,drct,sknt", "GCK,2025-03-11 {:02}:00,240.00,9.72"),
        {"zone": "UTC"},
        2,
    ),
    "NASA POWER": (
        hours(
            "-BEGIN HEADER-\nDates (month/day/year): 03/11/2025 through 03/11/2025 in UTC\n"
            "WS10M     MERRA-2 Wind Speed at 10 Meters (m/s)\n-END HEADER-\n"
            "YEAR,MO,DY,HR,WS10M,WD10M",
            "2025,3,11,{},5,240",
        ),
        {"zone": "UTC"},
        10,
    ),
    "ERA5": (
        hours("valid_time,u10,v10,latitude,longitude", f"2025-03-11 {{:02}}:00:00,{U},{V},38.5,9"),
        {"zone": "UTC"},
        10,
    ),
    "PVGIS": (hours("time(UTC),T2m,WS10m,WD10m", "20250311:{:02}00,4.1,5.0,240.0"), {}, 10),
    "Environment Canada": (
        hours(
            "Date/Time (LST),Year,Month,Day,Time (LST),Wind Dir (10s deg),Wind Spd (km/h)",
            "2025-03-11 {0:02}:00,2025,03,11,{0:02}:00,24,18",
            4,
        ),
        {"zone": "America/Toronto"},
        2,
    ),
    "DWD": (
        hours(
            "STATIONS_ID;MESS_DATUM;  QN;FF_10;DD_10;eor", "  44;20250311{:02}00; 3; 5.0; 240;eor"
        ),
        {"zone": "UTC", "date_format": "%Y%m%d%H%M"},
        2,
    ),
    "CF": (hours("time,wind_speed,wind_to_direction", "2025-03-11T{:02}:00Z,5,60"), {}, 2),
    "toward": (
        hours("time,speed,direction (to)", "2025-03-11T{:02}:00Z,5,60"),
        {"units": {"direction": "deg toward"}},
        2,
    ),
}


@pytest.mark.parametrize("service", SERVICES)
def test_a_services_table(tmp_path, service):
    text, settings, height = SERVICES[service]
    (tmp_path / "w.csv").write_text(text)
    assert_wind(case_of(tmp_path, "w.csv", **settings), height)


@pytest.mark.parametrize(
    ("titles", "columns"),
    [
        ("DATE,HourlyWindSpeed,HourlyWindDirection", {}),
        ("time,wspd,wdir", {}),
        ("datetime,windspeed,winddir", {}),
        ("time,Wind Speed,Wind Dir", {}),
        ("time,Tuuli,direction", {"speed": "Tuuli"}),
    ],
)
def test_a_speed_under_another_title_needs_its_unit(tmp_path, titles, columns):
    (tmp_path / "w.csv").write_text(hours(titles, "2025-03-11T{:02}:00Z,11.185,240"))
    with pytest.raises(spacetime.InputError, match=r'states no unit.*units = \{ speed = "..." \}'):
        read_case(case_of(tmp_path, "w.csv", columns=columns), with_readings=False)
    assert_wind(case_of(tmp_path, "w.csv", columns=columns, units={"speed": "mph"}), 2)


def write_grid(path, kind="NETCDF4", names=("u10", "v10"), standard=("unknown", "unknown")):
    """Packed, with the latitudes downward and the longitudes from 0 to 360, as ERA5 has them."""
    with netCDF4.Dataset(path, "w", format=kind) as file:
        axes = {"time": [9, 10], "latitude": [38.75, 38.5, 38.25], "longitude": [258.5, 258.75]}
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        file["time"].units = "hours since 2025-03-11 02:00:00 +02:00"
        for name, title, value in zip(names, standard, (U, V), strict=True):
            variable = file.createVariable(name, "i2", tuple(axes))
            variable.setncatts({"scale_factor": 0.001, "units": "m s**-1", "standard_name": title})
            variable[:] = 1
            variable[:, 1, 1] = value


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT_OFFSET"])
def test_a_reanalysis_is_read_at_the_site(tmp_path, kind):
    write_grid(tmp_path / "era.nc", kind)
    assert_wind(case_of(tmp_path, "era.nc", IN_DEGREES), 10)
    with pytest.raises(spacetime.InputError, match=r"values of l.*where = "):
        read_case(case_of(tmp_path, "era.nc"), with_readings=False)
    assert_wind(case_of(tmp_path, "era.nc", where={"latitude": 38.4, "longitude": -101.2}), 10)
    with pytest.raises(spacetime.InputError, match=r"but not 48\.4"):
        read_case(
            case_of(tmp_path, "era.nc", IN_DEGREES.replace("38.", "48.")), with_readings=False
        )


def test_standard_names_tell_the_variables_and_their_height(tmp_path):
    write_grid(
        tmp_path / "w.nc", names=("uas", "vas"), standard=("eastward_wind", "northward_wind")
    )
    with netCDF4.Dataset(tmp_path / "w.nc", "a") as file:
        height = file.createVariable("height", "f8")
        height[...], height.standard_name, height.units = 30, "height", "m"
        file["uas"].coordinates = file["vas"].coordinates = "height"
    assert_wind(case_of(tmp_path, "w.nc", IN_DEGREES), 30)


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (
            "dir,<2 m/s,2-4 m/s,>4 m/s,Total\nW,10,20,,30\nN,20,0,40,60\n"
            "Calm,10,,,10\nTotal,40,20,40,100",
            {},
        ),
        (
            "Wind speed units: km/h\n;Calm;0-7,2;7,2-14,4;14,4+\n"
            "247,5-292,5;10%;10%;20%;0%\n337,5-22,5;0%;20%;0%;40%",
            {},
        ),
        (
            "Sector,calm,0 to 2,2 to 4,4 to 6\n270,5,10,20,0\n0,5,20,0,40",
            {"units": {"speed": "m/s"}},
        ),
    ],
)
def test_a_rose_by_classes(tmp_path, text, settings):
    (tmp_path / "rose.csv").write_text(text)
    (tmp_path / "p.csv").write_text("name,x,y,z\nP,9,9,2\nQ,-9,9,2")
    plan = {"plan": {"positions": tmp_path / "p.csv", "rate": 1}}
    case = read_planning_case(case_of(tmp_path, "rose.csv", **settings) | plan, MPI.COMM_SELF).case
    u, v, _ = case.outdoors.wind.values.T
    speeds, counts = np.unique(np.hypot(u, v).round(6), return_counts=True)
    assert (speeds.tolist(), (counts / 7.2).round().tolist()) == ([0.1, 1, 3, 5], [10, 30, 20, 40])
    assert np.mean((u > abs(v)) & (u > 0.5)) == pytest.approx(0.3)
