"""Scores the tracks in a demo's result against its true paths."""

import argparse
from pathlib import Path

import h5py
import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import linear_sum_assignment

import spacetime

# A path is found if one track lasts this share of the time, at this median distance or less.
LONG_ENOUGH, NEAR_ENOUGH = 0.5, 0.6


def scores(folder: Path) -> tuple[np.ndarray, int]:
    """For each true path, its track's share of the time and median distance; and how many more."""
    result = spacetime.load(folder)
    with h5py.File(folder / "result.h5") as file:
        paths = file["true_paths"][:]
    path_at = make_interp_spline(
        np.linspace(result.times[0], result.times[-1], len(paths)), paths, k=1
    )
    tracks = [result.tracks[result.tracks["track"] == k] for k in np.unique(result.tracks["track"])]
    shares = np.array([len(track) for track in tracks]) / len(result.times)
    offsets = [path_at(t["time"]) - np.array(t[["x", "y", "z"]].tolist())[:, None] for t in tracks]
    medians = np.array([np.median(np.linalg.norm(each, axis=2), axis=0) for each in offsets])
    chosen, owners = linear_sum_assignment(np.minimum(medians, 1) - shares[:, None])
    table = np.tile([0.0, np.inf], (paths.shape[1], 1))
    table[owners] = np.column_stack([shares[chosen], medians[chosen, owners]])
    return table, len(tracks) - len(chosen)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    for folder in parser.parse_args().folders:
        table, others = scores(folder)
        found = np.sum((table[:, 0] >= LONG_ENOUGH) & (table[:, 1] <= NEAR_ENOUGH))
        print(f"{folder}: {found} of {len(table)} paths found, and {others} more track(s)")
        print("  " + "; ".join(f"{share:.0%} at {distance:.2f}" for share, distance in table))
