import warnings

import pytest

from tests.support import need_module


@pytest.fixture
def sitk():
    with warnings.catch_warnings(action="ignore"):
        return need_module("SimpleITK")
