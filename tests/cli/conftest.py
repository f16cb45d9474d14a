from pathlib import Path
from typing import NamedTuple

import pytest
from cli_models import HYDRO, STILL, strict_json, write

from pyomo_dp.cli import main, request


class Result(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def model_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("hydro.py", HYDRO)
    write("still.py", STILL)
    Path("hydro.dat").write_text("param fuel := 50;\n")


@pytest.fixture
def run(capfd):
    return lambda line: Result(main(line.split()), *capfd.readouterr())


@pytest.fixture
def ask(run):
    def document(line, code=0):
        result = run(f"{line} --json")
        found = strict_json(result.out)
        assert result.code == found["exit_code"] == code, result.err
        return found

    return document


@pytest.fixture
def no_solving(monkeypatch):
    monkeypatch.setattr(request, "solve", lambda **_: pytest.fail("It solved."))
