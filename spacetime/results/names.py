"""The names of the files that each kind of result has."""

from collections.abc import Iterable

from .file import INTERRUPTED, RESULT
from .leaks import LEAKS

LINK = "linked-result.h5"
_SHARED = ("tracks.csv", "sensor-fit.csv", "report.html")
PLACE_VIEWS = ["places.csv", "histories.csv", "histories.png"]
FIELD_VIEWS = [*_SHARED, LINK, "emission.csv", "result.xdmf", *PLACE_VIEWS]
FIELD_VIEWS += ["source.png", "tracks.png", "sensitivity.png", "determined.png", "weights.png"]
LEAK_VIEWS = [*_SHARED, "leaks.csv", "leaks.geojson", "sources.csv", "instruments.csv"]
LEAK_VIEWS += ["inventory.csv", "rates.csv", "candidates.csv", "wind.vtu", "plan.png", "rates.png"]
LEAK_VIEWS += ["timeline.png", "rose.png", "detection.png", "wind.png"]
LEAK_VIEWS += ["site-rate.csv", "site-rate.png"]
VIEWS = tuple(dict.fromkeys([*FIELD_VIEWS, *LEAK_VIEWS]))
FIELD_FILES = (RESULT, INTERRUPTED, "report.json", *FIELD_VIEWS)
LEAK_FILES = (LEAKS, "report.json", *LEAK_VIEWS)
FORECAST_FILES = [f"forecast.{kind}" for kind in ("h5", "xdmf", "csv", "png", "json")]
PLAN_VIEWS = ("planned-sensors.csv", "plan.png", "catches.png", "rose.png", "report.html")


def written(names: Iterable[str], plots: bool) -> list[str]:
    return [name for name in names if plots or not name.endswith((".png", ".html"))]
