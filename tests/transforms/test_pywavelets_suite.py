"""PyWavelets' own installed tests, run on gpuwave."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
import pywt

from tests.support import ROOT

# The tests that may fail, and why.
DIFFERENT = {
    "test_dwt_invalid_input": "we reflect a single sample",
    "test_dwt_axis_invalid_input": "the same",
    "test_swtn_axes": "we take lengths that cannot be halved",
    "test_waverecn_invalid_coeffs": "we take levels whose bands are missing",
    "test_waverec_invalid_inputs": "the error is worded differently",
    "test_waverec2_invalid_inputs": "the same",
    "test_waverecn_invalid_inputs": "the same",
    "test_perfect_reconstruction": "rounding, in single precision",
}


@pytest.mark.libraries
def test_only_the_known_differences_fail(tmp_path):
    suite, report = Path(pywt.__file__).with_name("tests"), tmp_path / "report.xml"
    command = ["-p", "tests.transforms.pywavelets_plugin", "-p", "no:cacheprovider", "-c", os.devnull]
    subprocess.run(
        [sys.executable, "-B", "-m", "pytest", suite, *command, "--rootdir", suite, "--junitxml", report],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
    )
    cases = ElementTree.parse(report).findall(".//testcase")
    failed = [case.get("name") for case in cases if case.find("failure") is not None or case.find("error") is not None]
    assert len(cases) > 900 and 0 < len(failed) <= 12  # If none failed, PyWavelets was tested against itself.
    assert {name.partition("[")[0] for name in failed} <= set(DIFFERENT)
