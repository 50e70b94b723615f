import re
from pathlib import Path

import torch


def test_examples_run_and_the_adaptive_filter_finds_its_noise():
    text = (Path(__file__).parents[2] / "docs" / "filters.md").read_text(encoding="utf-8")
    names = {}
    torch.manual_seed(0)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    assert 0.8 < names["noise"].mean() < 1.2
