import csv
import math

import pytest
from omegaconf import OmegaConf

from torchchan.reporting.results import read_results, replacing, write_results

CONFIG = OmegaConf.create({"seed": 3})


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    texts = ["=1+1", "+a", "-b", "@c", "\t=d", " =e", 'f,"g"\nh']
    write_results(tmp_path, CONFIG, [{"=name": text, "value": -1.5} for text in texts])
    with (tmp_path / "results.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert header == ["'=name", "value"]
    assert rows == [[f"'{text}", -1.5] for text in texts[:-1]] + [[texts[-1], -1.5]]


def test_json_is_strict_and_carries_its_format(tmp_path):
    write_results(tmp_path, CONFIG, [{"value": math.nan}], claims=[])
    results = read_results(tmp_path / "results.json")
    assert (results["format"], results["seed"], results["rows"]) == (1, 3, [{"value": None}])
    (tmp_path / "results.json").write_text('{"format": 2}', encoding="utf-8")
    with pytest.raises(ValueError, match="format 2"):
        read_results(tmp_path / "results.json")


def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path):
    path = tmp_path / "results.json"
    path.write_text("earlier", encoding="utf-8")
    with pytest.raises(OSError, match="full"), replacing(path) as scratch:
        scratch.write_text("half", encoding="utf-8")
        raise OSError("disk full")
    assert [(file.name, file.read_text(encoding="utf-8")) for file in tmp_path.iterdir()] == [
        (path.name, "earlier")
    ]
