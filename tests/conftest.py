from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def measured():
    """The folder of measured radio data, which is not part of the repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measured data is not on this machine")
    return folder
