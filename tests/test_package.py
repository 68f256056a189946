"""The package as a whole."""

import pytest

from helpers import run_python

pytestmark = pytest.mark.serial


def test_importing_without_dolfinx_says_how_to_get_it():
    script = """if True:
        import sys
        sys.modules["dolfinx"] = None
        try:
            import fvfenicsx
        except ImportError as error:
            print(error)
    """
    assert "[binary]" in run_python(["-c", script])
