import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings that XSEP_DATA names; the test is skipped without it."""
    folder = os.environ.get("XSEP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real recordings: set XSEP_DATA")
    return Path(folder)
