import os
import signal
from pathlib import Path

# Set before NumPy loads: BLAS threads slow these small matrices down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

# A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=50,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder that holds other people's `captures/` and `measured/`, which we may not ship."""
    default = Path(__file__).resolve().parents[2] / "shared"
    folder = Path(os.environ.get("BANDSPLICE_PUBLIC_DATA", default))
    if not ((folder / "captures").is_dir() and (folder / "measured").is_dir()):
        pytest.skip("public recordings are absent; set BANDSPLICE_PUBLIC_DATA to their folder")
    return folder
