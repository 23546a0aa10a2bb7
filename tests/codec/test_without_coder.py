"""Where constriction cannot be installed, all else works, and .gwz says why it does not."""

from pathlib import Path

from tests.support import run_python

WITHOUT = "import sys; sys.modules['constriction'] = None\n"
STORED = next((Path(__file__).parents[1]).rglob("*.gwz"))


def test_the_library_works_and_its_codec_names_what_is_missing():
    script = """
from gpuwave import *
import numpy as np
x = denoise(np.random.default_rng(0).normal(size=(40, 40)))
for call in (lambda: compress(x), lambda: decompress(open(sys.argv[1], "rb").read())):
    try:
        call()
    except ValueError as error:
        print(error)
"""
    lines = run_python(WITHOUT + script, STORED).stdout.splitlines()
    assert len(lines) == 2 and all(line.startswith(".gwz needs the package constriction") for line in lines)


def test_the_command_says_so_in_one_line_and_writes_nothing(tmp_path):
    script = """
import numpy as np
from gpuwave._cli import main
np.save("in.npy", np.random.default_rng(0).normal(size=(40, 40)))
assert main(["denoise", "in.npy", "out.nii.gz"]) == 0
assert main(["compress", "in.npy", "out.gwz"]) == 1
assert main(["decompress", sys.argv[1], "out.npy"]) == 1
"""
    lines = run_python(WITHOUT + script, STORED, cwd=tmp_path).stderr.splitlines()
    assert len(lines) == 2 and all("needs the package constriction" in line and "damaged" not in line for line in lines)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npy", "out.nii.gz"]
