"""Each rank's peak memory in a whole run of Example 1. It takes the demo's flags."""

from harness import COMM, own_peak_gigabytes, paper, show

if __name__ == "__main__":
    import example1

    status = paper.run(example1.EXAMPLE)
    peaks = COMM.allgather(own_peak_gigabytes())
    show(f"GB by rank: {', '.join(f'{peak:.2f}' for peak in peaks)}")
    show(f"the largest over the mean: {max(peaks) * len(peaks) / sum(peaks):.2f}")
    raise SystemExit(status)
