"""Files of format 1 hold the stages as `as_saved` reads them."""

from pathlib import Path

import pytest
from misread import MODELS

import pyomo_dp as dp
from pyomo_dp.common import archive
from pyomo_dp.stage.format_1 import as_saved
from pyomo_dp.stage.sequence import read_stages

FILES = Path(__file__).parents[1] / "files"


def read_for_file(name, model=None):
    """The stages as written, and as the file of that name needs them."""
    about, arrays = archive.unpack((FILES / f"format-1-{name}.npz").read_bytes())

    def fits_file(stages):
        for stage, position in zip(stages, about["order"], strict=True):
            [[_, *bounds, _]] = about["stages"][position]["next_states"]
            if stage.next_states[0].bounds != tuple(bounds):
                return False
            if stage.laws and (stage.laws[0].table != arrays[f"probabilities.{position}.0"]).any():
                return False
        return True

    written = read_stages(MODELS[model or name](), None)
    saved = as_saved(written.stages, written.labels, False, fits_file, name)
    return written.stages, saved, fits_file(saved)


@pytest.mark.parametrize(
    ("name", "change"),
    [("enlarged", "'next_stock' of stage 1 is kept within"), ("reordered", "'inflow' in stage 2")],
)
def test_a_reading_that_changes_the_numbers_is_told(name, change):
    with pytest.warns(dp.ModelWarning, match=f"earlier reading.*{change}"):
        _, _, fits = read_for_file(name)
    assert fits


def test_a_reading_that_changes_no_number_is_not_told():
    written, saved, fits = read_for_file("loose")
    assert fits
    assert saved is not written


@pytest.mark.parametrize(("name", "model"), [("labelled", "labelled"), ("enlarged", "loose")])
def test_stages_stay_if_they_fit_or_if_no_reading_does(name, model):
    written, saved, fits = read_for_file(name, model)
    assert saved is written
    assert fits == (name == model)
