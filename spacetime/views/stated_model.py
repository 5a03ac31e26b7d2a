"""The coefficients and the boundary conditions of a result, in words."""

import tomllib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

COEFFICIENTS = {"diffusivity": None, "velocity": None, "decay": 0, "capacity": 1}


def stated_model(settings: Mapping[str, Any]) -> list[tuple[str, str]]:
    """In the words of the case file, where there is one and it has them."""
    used, case = settings["transport"], {}
    with suppress(tomllib.TOMLDecodeError):
        case = tomllib.loads(settings.get("case_file", ""))
    stated = used | case.get("transport", {})
    rows = [(name, _text(stated.get(name, default))) for name, default in COEFFICIENTS.items()]
    if "modflow" in case.get("domain", {}):
        rows = [("flow", f"MODFLOW's, from {case['domain']['modflow']}")]
        rows += [(name, _text(value)) for name, value in case["transport"].items()]
    rows += [("own term", term) for term in used.get("terms", ())]
    initial = case.get("initial", {}).get("concentration", used["initial"])
    is_given = settings["regularisation"].get("recover", "source") in ("source", "flux")
    rows.append(
        ("initial concentration", ("" if is_given else "recovered, from ") + _text(initial))
    )
    conditions = case.get("boundary") or {
        **{marker: {"concentration": value} for marker, value in used["concentration"].items()},
        **{marker: {"flux": value} for marker, value in used["flux"].items()},
        **dict.fromkeys(used.get("open_boundaries", []), "open"),
    }
    rows += [(f"boundary {name}", _text(each)) for name, each in conditions.items()]
    return [
        *rows,
        ("any other boundary", "flux = 0"),
        ("stabilisation", stated.get("stabilisation", "auto")),
    ]


def _text(value: Any) -> str:
    if value == {"open": True}:
        return "open"
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_text(each)}" for key, each in value.items())
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
