"""Import paths that are not where their files are: those that have moved, and ``conf/``."""

import importlib
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

OLD_PATHS = {
    "evaluation.movement": "evaluation.intra_symbol",
    "evaluation.results": "reporting.results",
    "evaluation.spreads": "evaluation.delay_spread",
    "priors": "models",
    "priors.bases": "models.bases",
    "priors.fading": "models.fading",
    "priors.profile": "models.delay_profile",
    "priors.walk": "models.random_walk",
    "trackers.ici": "trackers.bem.tracker",
    "trackers.interpolating": "trackers.baselines.interpolating",
    "trackers.perfect": "trackers.baselines.perfect",
    "trackers.told": "trackers.baselines.genie",
}
"""Modules of ``torchchan`` that users' code, configs and stored files may name, and their homes."""

_PACKAGE = Path(__file__).parent


class Finder(MetaPathFinder, Loader):
    """Serves the old paths, and a clone's own top-level ``conf/`` as ``torchchan.conf``."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "torchchan":
            return None
        if module in OLD_PATHS:
            return ModuleSpec(name, self, is_package=True)
        # A wheel has the folder inside the package. A clone must not read the configs of another
        # clone that is installed as editable.
        if module == "conf" and not (_PACKAGE / "conf" / "evaluate.yaml").is_file():
            beside = _PACKAGE.parent / "conf" / "__init__.py"
            return spec_from_file_location(name, beside) if beside.is_file() else None
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        home = importlib.import_module(f"torchchan.{OLD_PATHS[old]}")

        def forward(name: str) -> Any:
            if f"{old}.{name}" in OLD_PATHS:
                return importlib.import_module(f"{module.__name__}.{name}")
            return getattr(home, name)

        names = {name: value for name, value in vars(home).items() if not name.startswith("_")}
        modules = {name for name, value in names.items() if isinstance(value, ModuleType)}
        vars(module).update({name: names[name] for name in names.keys() - modules})
        vars(module)["__getattr__"] = forward
