import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of scenes and real observations that lies beside the checkout."""
    if not (SHARED / "scenes").is_dir():
        reason = "needs ../shared, the scenes and real observations kept outside the repository"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED
