"""Mutate .gwz files and give them valid checksums. Anything but a result or a ValueError is a fault.

python -m tests.codec.fuzz 20000
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import gpuwave as gw
from gpuwave._codec.container import sealed


def fuzz(rounds, seed=0):
    """Returns how many of the files were refused."""
    rng, refused = np.random.default_rng(seed), 0
    originals = [path.read_bytes()[:-4] for path in sorted(Path(__file__).with_name("stored").glob("*.gwz"))]
    for _ in range(rounds):
        content = bytearray(originals[rng.integers(len(originals))])
        for _ in range(rng.integers(1, 4)):
            at = min(5 + int(rng.exponential(len(content) / 4)), len(content))
            content[at : at + rng.choice([0, 1, 1, 1, 1, 9])] = rng.choice(
                [b"\0", b"\xff", rng.bytes(1), rng.bytes(1), b""], 1
            ).tobytes()[:1]
        try:
            gw.decompress(sealed(content), max_samples=1 << 18)
        except ValueError as error:
            assert ".gwz" in str(error), content
            refused += 1
    return refused


if __name__ == "__main__":
    warnings.simplefilter("error")
    print(fuzz(int(sys.argv[1]), seed=1), "refused, the rest decoded, no fault")
