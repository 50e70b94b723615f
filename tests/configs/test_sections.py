from fractions import Fraction

import pytest
from hydra.utils import instantiate
from omegaconf import OmegaConf

from torchchan.configs import build, literal

HALF = {"_target_": "fractions.Fraction", "_args_": [1], "denominator": 2}
DICT = {"_target_": "builtins.dict"}


@pytest.mark.parametrize(
    "section",
    [
        HALF,
        DICT | {"parts": [HALF, {"more": HALF}], "_convert_": "all"},
        DICT | {"part": HALF, "_recursive_": False},
        {"_target_": "fractions.Fraction.from_float", "_args_": [0.25]},
    ],
)
def test_a_section_is_built_as_hydra_would(section):
    assert build("part", section) == instantiate(section, _convert_="all")


def test_options_replace_keys_and_a_partial_waits():
    assert build("part", HALF, denominator=3, _partial_=True)() == Fraction(1, 3)


@pytest.mark.parametrize("text", ["${a}", r"\${a}", r"b\\${a}\c", "${oc.env:HOME}", "${"])
def test_finished_text_is_left_alone(text):
    assert build("part", DICT | {"text": text}) == {"text": text}
    assert build("part", OmegaConf.create(literal(DICT | {"text": text}))) == {"text": text}


def test_a_module_that_fails_to_import_gives_its_own_reason(tmp_path, monkeypatch):
    (tmp_path / "own_parts").mkdir()
    (tmp_path / "own_parts" / "link.py").write_text("import absent_library", encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match="link: No module named 'absent_library'"):
        build("link", {"_target_": "own_parts.link.Link"})
