"""The short answer of an inversion, and what any run has cost."""

from collections.abc import Mapping
from typing import Any


def answer_text(report: Mapping[str, Any]) -> str:
    lines = {}
    if "places" not in report:
        outcome = "converged" if report["converged"] else "not converged"
        lines[outcome] = f"{report['iterations']} iterations, residual {report['residual']:.1e}"
    lines["misfit"] = f"{report['misfit']:.4g} (root mean square at the sensors)"
    if "places" not in report and "source_norm" in report:
        lines["source norm"] = f"{report['source_norm']:.5g}"
    for name in ("amount", "rate", "initial_amount"):
        if name in report:
            lines[name.replace("_", " ")] = _with_interval(report, name)
    for place in report.get("places", ()):
        lines[f"  {place['name']}"] = _with_interval(
            place, "rate" if "rate" in report else "amount"
        )
    if changes := report.get("corrections"):
        units = {"turn": "degrees anticlockwise", "speed": "times", "mixing": "times"}
        for part in (part for part in units if part in changes):
            lines[part] = f"{_with_interval(changes, part, 3)} {units[part]}"
    if "background" in report:
        lines["background"] = f"{report['background']:.4g}"
    if choice := report.get("weight_choice"):
        names = [name for name in ("beta_time", "beta_space") if report[name]]
        weights = ", ".join(f"{name} {report[name]:.3g}" for name in names)
        lines["weights"] = f"{weights}, chosen by {choice['rule']}"
    if report.get("relative_error") is not None:
        lines["relative error"] = f"{report['relative_error']:.4f}"
    return _aligned(lines)


def _with_interval(report: Mapping[str, Any], name: str, digits: int = 4) -> str:
    text = f"{report[name]:.{digits}g}"
    if f"{name}_low" in report:
        low, high = (f"{report[name + end]:.{digits}g}" for end in ("_low", "_high"))
        return f"{text} (90%: {low} {'or more' if high == 'inf' else 'to ' + high})"
    return text + (f" (no interval: {report['no_intervals']})" if "no_intervals" in report else "")


def cost_lines(report: Mapping[str, Any]) -> str:
    seconds = dict(report["seconds"])
    total = seconds.pop("total")
    return _aligned(
        {
            "time": f"{total:.1f} s ({', '.join(f'{k} {v:.1f}' for k, v in seconds.items())})",
            "memory": f"{report['peak_memory_mb']:,.0f} MB on {report['ranks']} rank(s)",
        }
    )


def _aligned(lines: Mapping[str, str]) -> str:
    return "\n".join(f"{name + ': ':<16}{text}" for name, text in lines.items())
