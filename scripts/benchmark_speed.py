"""diamond13 at the paper's 70/220/100 points, against T, the time of the paper's padded FFTs alone.

Takes about three minutes. Run nothing else meanwhile.
"""

from concurrent.futures import ThreadPoolExecutor
from statistics import median

from support.harness import DIAMOND, FREE_POINTS, PAPER_POINTS, parser, run, save, table
from support.paper_algorithm import PaddedTransforms

ROUNDS = 3  # the timings alternate, so that a machine whose speed drifts still gives fair ratios


def main() -> None:
    options = parser(__doc__).parse_args()
    transforms = PaddedTransforms((13, 13, 13))
    one = PAPER_POINTS | {"spectrum.directions": ["x"], "spectrum.lanczos_steps": 150, "excitons.count": 0}
    short = one | {"spectrum.lanczos_steps": 30}
    run(options, DIAMOND, one | {"spectrum.lanczos_steps": 1})  # warms the caches

    def one_rank(_: int = 0) -> float:
        return run(options, DIAMOND, short)[0].summary["matvec_seconds"]

    paper = []
    serial = []
    side_by_side = []
    parallel = []
    whole = []
    for _ in range(ROUNDS):
        paper.append(transforms.seconds(70 * 220))
        serial.append(one_rank())
        with ThreadPoolExecutor(2) as pool:  # shows how much the cores slow each other, with no MPI at all
            side_by_side.append(max(pool.map(one_rank, range(2))))
        result, seconds = run(options, DIAMOND, one, ranks=2)
        parallel.append(result.summary["matvec_seconds"])
        whole.append(seconds)
    three_seconds = run(options, DIAMOND, one | {"spectrum.directions": ["x", "y", "z"]}, ranks=2)[1]
    stages = run(options, DIAMOND, one | {"excitons.count": 10}, ranks=2)[0].summary["seconds"]
    plain = run(options, DIAMOND, short | FREE_POINTS)[0].summary["matvec_seconds"]
    coupled = run(options, DIAMOND, short | {"kernel.coupling": True}, ranks=2)[0].summary["matvec_seconds"]

    t, matvec, two, total = map(median, (paper, serial, parallel, whole))
    rows = [
        ("T, the paper's FFTs for one matvec", f"{t:.2f} s", ""),
        ("matvec, one rank", f"{matvec:.3f} s", f"T/{t / matvec:.0f}"),
        ("the same without symmetry", f"{plain:.3f} s", f"T/{t / plain:.0f}"),
        ("matvec, two ranks", f"{two:.3f} s", f"{matvec / two:.2f} times faster"),
        (
            "matvec, two separate one-rank jobs at once",
            f"{median(side_by_side):.3f} s",
            f"the cores allow {2 * matvec / median(side_by_side):.2f}",
        ),
        ("whole run, one direction, 150 steps, two ranks", f"{total:.1f} s", f"150 T/{150 * t / total:.0f}"),
        ("its memory, both ranks", f"{sum(result.summary['peak_memory_MB']):.0f} MB", ""),
        ("three directions", f"{three_seconds:.1f} s", f"{three_seconds / total:.2f} of one"),
        ("ten excitons", f"{stages['excitons']:.1f} s", f"{stages['excitons'] / stages['spectrum']:.2f} of a spectrum"),
        ("coupled matvec, two ranks", f"{coupled:.3f} s", f"{coupled / two:.2f} Tamm-Dancoff ones"),
    ]
    save(options, "speed", table(("figure", "measured", "ratio"), rows))


if __name__ == "__main__":
    main()
