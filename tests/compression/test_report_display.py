from collections import OrderedDict
from xml.etree import ElementTree

import pytest
from torch import nn

import pympo


@pytest.mark.parametrize("goal", [{"chi": 2}, {"budget": 0.5}, {"bits": 8}])
def test_a_report_shows_as_a_table_in_which_names_stay_text(goal):
    model = nn.Sequential(OrderedDict({"<b>&{}\x1b": nn.Linear(64, 64), "last": nn.Linear(64, 32)}))
    report = pympo.compress(model, **goal).compression_report
    table = [
        [cell.text for cell in row]
        for row in ElementTree.fromstring(report._repr_html_()).iter("tr")
    ]
    assert [row[:2] for row in table] == [
        ["layer", "shape"],
        ["<b>&{}\\x1b", "64×64"],
        ["last", "32×64"],
    ]
    assert table[2][table[0].index("error")] == f"{report[1].error:.3f}"
    lines = repr(report).splitlines()
    assert [line.split() for line in lines] == [" ".join(row).split() for row in table]
    assert len(set(map(len, lines))) == 1
