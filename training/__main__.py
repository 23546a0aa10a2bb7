"""Train all the shipped weights again, from fixed seeds, on two cores: ``python -m training DATA``."""

import argparse
import multiprocessing
import os
import time
from pathlib import Path

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data, laid out as in docs/figures.md")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="weights to train, such as auto_image")
    options = parser.parse_args()
    os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    # Fresh pages would cost as much as the arithmetic, so glibc is asked to keep them.
    os.environ |= dict.fromkeys(("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"), str(1 << 30))

    from training import schedule

    started = time.perf_counter()
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for tracks in schedule.STAGES:
            pool.starmap(schedule.run, [(options.data, track, options.only) for track in tracks], chunksize=1)
    print(f"done in {(time.perf_counter() - started) / 60:.0f} minutes")
