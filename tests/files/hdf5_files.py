"""Small HDF5 files for the tests."""

import h5py
import numpy as np


def nexus_data(file, **attributes):
    file.require_group("entry").attrs["NX_class"] = "NXentry"
    group = file.require_group("entry/data")
    group.attrs.update(NX_class="NXdata", **attributes)
    return group


def save_array(path, name, data):
    with h5py.File(path, "w") as file:
        file[name] = data


def save_linked_scan(path, frames):
    """A NeXus file with flat fields of its own, and its angles in a file beside it."""
    save_array(path.with_name("motors.h5"), "theta", np.arange(len(frames), dtype=float))
    with h5py.File(path, "w") as file:
        group = nexus_data(file, signal="data")
        group["data"] = frames
        group["theta"] = h5py.ExternalLink("motors.h5", "/theta")
        file.create_dataset("entry/flats", data=frames, chunks=(1, 8, 8))


def save_matlab(path, **variables):
    """As MATLAB's ``save -v7.3`` does."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, data in variables.items():
            real = data.real.dtype
            stored = np.ascontiguousarray(np.atleast_2d(data).T)
            file[name] = stored.view([("real", real), ("imag", real)]) if data.dtype.kind == "c" else stored
            file[name].attrs["MATLAB_class"] = np.bytes_(
                {"float32": "single", "float64": "double"}.get(real.name, real.name)
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: MACI64".ljust(116) + bytes(8) + b"\0\2IM")
