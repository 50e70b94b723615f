"""Print pip constraints that hold each dependency at its lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

# Each release of PyTorch is too large to install beside the tested one.
NOT_LOWERED = {"torch"}
EXTRAS = ("files", "cluster")

path = Path(__file__).parents[1] / "pyproject.toml"
project = tomllib.loads(path.read_text(encoding="utf-8"))["project"]
extras = (line for extra in EXTRAS for line in project["optional-dependencies"][extra])
for requirement in (*project["dependencies"], *extras):
    name, floor = re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()
    if name not in NOT_LOWERED:
        print(f"{name}=={floor}")
