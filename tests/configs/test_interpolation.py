import pytest
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchchan.configs import resolved, sources

TREE = {"symbols": 8, "none": None, "list": [1, "${symbols}"], "a": {"b": 2}, "alias": "${a}"}


@pytest.mark.parametrize(
    "value",
    [
        *(1.5, "text", "${symbols}", "${list}", "${alias}", "${alias.b}", "${none}"),
        *("${list[1]}", "${list.0}", "${.other}", "n${symbols}", "${share:${symbols},0.5}"),
    ],
)
def test_a_section_resolves_as_omegaconf_would(value):
    tree = TREE | {"section": {"value": value, "other": 3}}
    assert resolved(tree, "section") == OmegaConf.to_object(OmegaConf.create(tree).section)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("symbols", []),
        ("${list}", ["symbols", "list"]),
        ("${alias.b}", ["a.b", "alias.b"]),
        ("${.other}", ["section.other"]),
        ("${oc.select:a.absent,${symbols}}", ["symbols"]),
    ],
)
def test_the_sources_of_a_section_are_the_keys_that_it_reads(value, expected):
    tree = TREE | {"section": {"value": value, "other": 3}}
    assert list(sources(tree, "section")) == expected


@pytest.mark.parametrize("value", ["???", "${absent}", "${section.value}"])
def test_a_missing_value_is_refused(value):
    with pytest.raises(OmegaConfBaseException):
        resolved(TREE | {"section": {"value": value}}, "section")
