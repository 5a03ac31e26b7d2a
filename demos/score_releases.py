"""Compare the estimates of field_release.py with the metered releases."""

import argparse
import csv
import math
from pathlib import Path

NEAR_METRES, GOOD_FACTOR = 15, 2


def read(path: Path) -> dict[tuple[str, str], list[float]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return {
            (row["start"], row["end"]): [float(row[name]) for name in ("x", "y", "rate_g_s")]
            for row in csv.DictReader(file)
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("releases", type=Path, help="releases.csv")
    parser.add_argument("estimates", type=Path, help="estimates.csv")
    arguments = parser.parse_args()
    releases, estimates = read(arguments.releases), read(arguments.estimates)

    print("| Start | Distance, m | Metered, g/s | Estimated, g/s | Ratio |\n" + "| --- " * 5 + "|")
    near, factors = 0, []
    for window, (*position, rate) in releases.items():
        *found, estimate = estimates.get(window, [math.nan, math.nan, 0.0])
        distance, ratio = math.dist(position, found), estimate / rate
        print(f"| {window[0]} | {distance:.1f} | {rate:.2f} | {estimate:.2f} | {ratio:.2f} |")
        near += distance <= NEAR_METRES
        factors.append(max(ratio, 1 / ratio) if ratio > 0 else math.inf)
    print(
        f"\nOf {len(releases)}: {near} within {NEAR_METRES} m, "
        f"{sum(factor <= GOOD_FACTOR for factor in factors)} within a factor of {GOOD_FACTOR}; "
        f"the worst factor is {max(factors):.1f}"
    )


if __name__ == "__main__":
    main()
