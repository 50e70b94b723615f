import pytest
from hydra import compose, initialize_config_module
from hydra.core.override_parser.overrides_parser import OverridesParser

from torchchan.cli.arguments import as_typed


def value_of(argument):
    quoted = as_typed("evaluate", [argument])
    # Lightning starts further processes with the command line as it has been quoted.
    assert as_typed("evaluate", quoted) == quoted
    with initialize_config_module("torchchan.conf", version_base="1.3"):
        return compose("evaluate", quoted)[argument.lstrip("+").partition("=")[0]]


@pytest.mark.parametrize(
    "argument",
    [
        *("output_dir=1.10", "output_dir=1e3,b", "++output_dir=[a]", "output_dir=run(1)"),
        *("data=true", "data=${b}", r"data=C:\logs\ä.npy", "variable=007", "known=it's"),
    ],
)
def test_paths_and_names_stay_as_typed(argument):
    assert value_of(argument) == argument.partition("=")[2]


@pytest.mark.parametrize(
    ("argument", "meant"),
    [
        ("output_dir=run_${seed}", "run_0"),
        ("output_dir=${oc.select:runs}/a", "16/a"),
        ("data='a,b'", "a,b"),
        (r"data=a\,b", "a,b"),
        ("data=null", None),
    ],
)
def test_hydras_own_forms_keep_their_meaning(argument, meant):
    assert value_of(argument) == meant


@pytest.mark.parametrize(
    ("argument", "jobs"),
    [
        ("data=1.10,ä.npy", ["'1.10'", "'ä.npy'"]),
        ("checkpoint=null,007", ["null", "'007'"]),
        ("variable=range(2)", ["0", "1"]),
    ],
)
def test_a_sweep_over_paths_stays_a_sweep(argument, jobs):
    (override,) = OverridesParser.create().parse_overrides(as_typed("evaluate", [argument]))
    assert list(override.sweep_string_iterator()) == jobs
