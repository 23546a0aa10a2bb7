"""Gzip, by ISA-L and by Python's own module."""

import gzip

import nibabel
import numpy as np
import pytest

import gpuwave as gw
from tests.support import need_module, noise, run_python

DATA = noise((20, 150, 200), 100).astype(np.float32)  # It takes several reads.


@pytest.fixture
def content():
    return nibabel.Nifti1Image(DATA.T, np.eye(4)).to_bytes()


@pytest.mark.parametrize("has_isal", [True, False])
def test_what_is_written_is_plain_gzip(tmp_path, content, has_isal):
    (tmp_path / "in.nii.gz").write_bytes(gzip.compress(content))
    script = "import gpuwave as gw; gw.io.write('out.nii.gz', gw.io.read('in.nii.gz'))"
    run_python(script if has_isal else f"import sys; sys.modules['isal'] = None; {script}", cwd=tmp_path)
    written = nibabel.Nifti1Image.from_bytes(gzip.decompress((tmp_path / "out.nii.gz").read_bytes()))
    np.testing.assert_array_equal(written.get_fdata().T, DATA)


@pytest.mark.parametrize("tail", [bytes(512), b"\n", b"a line that some tool has appended"], ids=len)
def test_a_file_of_several_members_with_stray_bytes_after_them_is_read(tmp_path, content, tail):
    members = [gzip.compress(content[start : start + 65280]) for start in range(0, len(content), 65280)]  # as by bgzip
    (tmp_path / "in.nii.gz").write_bytes(b"".join(members) + tail)
    np.testing.assert_array_equal(gw.io.read(tmp_path / "in.nii.gz").data, DATA)


@pytest.mark.parametrize("fault", ["cut", "checksum"])
def test_a_damaged_file_is_refused_by_name(tmp_path, content, fault):
    if fault == "checksum":
        need_module("isal")  # Python's own reader stops at the last sample, before the checksum.
    whole = gzip.compress(content)
    other = gzip.compress(content[:-1] + bytes([content[-1] ^ 1]))
    (tmp_path / "in.nii.gz").write_bytes(whole[: len(whole) // 2] if fault == "cut" else other[:-8] + whole[-8:])
    with pytest.raises(ValueError, match=r"in\.nii\.gz"):
        gw.io.read(tmp_path / "in.nii.gz")
