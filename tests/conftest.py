import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def brazil_folder():
    if not os.environ.get("PYOMO_DP_DATA"):
        pytest.skip("set PYOMO_DP_DATA to the folder that holds brazil/")
    return Path(os.environ["PYOMO_DP_DATA"]) / "brazil"
