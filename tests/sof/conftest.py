import json

import pytest

import pyomo_dp as dp


@pytest.fixture
def read(tmp_path):
    """dp.read_sof of a document, or of a file's bytes."""

    def read(content, **options):
        path = tmp_path / "model.sof.json"
        path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        return dp.read_sof(path, **options)

    return read
