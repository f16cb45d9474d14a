"""The command that reproduces the paper, at a size that takes seconds."""

import pytest

from benchmarks import paper


@pytest.mark.long
def test_it_prints_every_table_and_draws_every_figure(tmp_path, capsys):
    paper.reproduce(paper.Size([21, 41], [2, 4], [21, 41], actions=1), tmp_path)
    printed = capsys.readouterr().out
    for part in (
        "Grid size, with control at a price of 1",
        "Grid size, with control at a price of 0",
        "Sample size, against 4, in the mean of 2 seeds",
        "Error against horizon",
        "Dubins car",
        "0.42% in the mean",
    ):
        assert part in printed
    assert len(list(tmp_path.glob("paper-*.png"))) == 3
