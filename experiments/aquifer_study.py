"""Scores listed places on made-up aquifers, whose readings come from MODFLOW 6's own transport.

The true flow is up to 15% off the stated one, and is computed on cells a third as wide.
"""

import argparse
import logging
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from modflow_site import DURATION, Site

import spacetime
from spacetime.cli import Command

SPLIT = 3


def case_of(site: Site, seed: int, folder: Path) -> Path:
    """A folder that has the case already is used again."""
    if not (folder / "clean.npy").exists():
        with TemporaryDirectory() as scratch:
            clean = site.transport(Path(scratch), SPLIT, site.speed)[:, 0]
        site.write_case(folder, clean, seed)
        np.save(folder / "clean.npy", clean)
    return folder / "case.toml"


def forward_error(site: Site, case: Path, theirs: np.ndarray, speed: float = 1.0) -> float:
    """The norm of our readings of the true releases less MODFLOW's, over that of MODFLOW's."""
    from spacetime.case.file import read_case
    from spacetime.discrete.forward import march_model, read_by
    from spacetime.discrete.model import DiscreteTransport
    from spacetime.discrete.variations import varied_transport

    problem, periods = read_case(case).build_problem(), site.rates.shape[1]
    assert problem.regularisation.places is not None
    faster = varied_transport(problem.transport, {"speed": np.log(speed), "mixing": np.log(speed)})
    model = DiscreteTransport(faster, spacetime.TimeGrid(0, DURATION, 4 * periods))
    rows, _ = model.space.locate(np.array(list(problem.regularisation.places.values()))[:, :-1])
    model.add_leaks(
        rows,
        lambda start, end: (
            (end - start) * site.rates[:, int((start + end) / 2 / DURATION * periods)]
        ),
    )
    ours = read_by(problem.readings, model, march_model(model, 0.0, None))[4::4]
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


def scores(seed: int, folder: Path) -> list[dict[str, float]]:
    """For each place."""
    from spacetime.case.file import read_case

    site, folder = Site.drawn(seed), folder / str(seed)
    result = spacetime.solve(read_case(case := case_of(site, seed, folder)).build_problem())
    forward = forward_error(site, case, np.load(folder / "clean.npy"), site.speed)
    places, report = result.places, result.report
    assert places is not None
    middles = (np.arange(site.rates.shape[1]) + 0.5) * DURATION / site.rates.shape[1]
    found = []
    for (amount, low, high), truth, (_, *band), rates in zip(
        places.amounts, site.amounts, places.rates, site.rates, strict=True
    ):
        lows, highs = (np.interp(middles, result.times, end) for end in band)
        found.append(
            {
                "seed": seed,
                "forward": forward,
                "emits": truth > 0,
                "error": abs(amount - truth) / (truth or np.nan),
                "held": low <= truth <= high,
                "said to emit": low > 0,
                "below": (amount - low) / (truth or np.nan),
                "above": (high - amount) / (truth or np.nan),
                "band": np.mean(
                    ((lows <= rates) & (rates <= highs))[rates > rates.max() / 10]
                    if truth
                    else np.nan
                ),
            }
        )
    print(
        f"seed {seed}: speed {site.speed:.3f}, found {report['corrections']['speed']:.3f};", end=""
    )
    for truth, ends in zip(site.amounts / 1e3, places.amounts / 1e3, strict=True):
        print(" {:.0f} as {:.0f} ({:.0f} to {:.0f});".format(truth, *ends), end="")
    print(flush=True)
    return found


def run(command: Command) -> None:
    logging.getLogger("spacetime").setLevel(logging.ERROR)
    flags = command.arguments
    with TemporaryDirectory() as scratch:
        seeds = range(flags.first, flags.first + flags.sites)
        rows = [row for seed in seeds for row in scores(seed, flags.keep or Path(scratch))]
    table = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    emits, held, said = table["emits"], table["held"], table["said to emit"]
    forward = table["forward"][np.unique(table["seed"], return_index=True)[1]]
    print(f"forward runs: a median {np.median(forward):.1%} off, at most {forward.max():.1%}")
    print(f"{np.sum(forward < 0.05)} of {len(forward)} are within 5%")
    print(f"{emits.sum()} places emit, and {np.sum(~emits)} are silent")
    print(f"intervals hold: {held.mean():.0%} of all, {held[emits].mean():.0%} where one emits")
    print(f"said to emit: {said[emits].sum()} that do, {said[~emits].sum()} that are silent")
    for key in ("error", "below", "above", "band"):
        print(f"median {key}, where one emits: {np.median(table[key][emits]):.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=30)
    parser.add_argument("--first", type=int, default=1000, help="seeds below 1000 were tuned on")
    parser.add_argument("--keep", type=Path, help="a folder for the cases")
    raise SystemExit(Command("", parser).run(run))
