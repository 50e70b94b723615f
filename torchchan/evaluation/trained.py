"""A checkpoint as one more curve of an experiment that has estimators of its own."""

from typing import Any

from omegaconf import DictConfig, open_dict

from torchchan.configs import Tree, as_tree, lookup

KEY = "trained"


def add_trained(config: DictConfig, target: str) -> None:
    """Put ``config.estimator``, a checkpoint of the class ``target``, into the experiment.

    It runs and shows wherever the experiment's first estimator of that class does, or its first
    of all if it has none. Studies that give that one another model or another link are left alone,
    since the trained model was made for neither.
    """
    tree = as_tree(config)
    if not tree["estimators"]:
        return
    sections = {key: lookup(tree, f"estimators.{key}") for key in tree["estimators"]}
    label = tree["estimator"]["label"]
    kin = [key for key, section in sections.items() if section.get("_target_") == target]
    parent = next(
        iter([key for key in kin if sections[key].get("label") == label] or kin or sections)
    )
    joined = set()
    for name, study in tree["studies"].items():
        study["estimators"] = listed = study.get("estimators") or list(sections)
        if parent in listed and not (kin and _changes_model(study, parent)):
            joined.add(name)
            listed.append(KEY)
            if kin and (inputs := study.get("set", {}).get(f"estimators.{parent}.inputs")):
                study["set"][f"estimators.{KEY}.inputs"] = inputs
    panels = [
        panel for figure in tree["figures"].values() for panel in (figure or {}).get("panels", ())
    ]
    for selection in (*tree["tables"].values(), *panels):
        if (
            selection
            and selection["study"] in joined
            and parent in (selection.get("estimators") or ())
        ):
            selection["estimators"].append(KEY)
    with open_dict(config):
        config.estimators[KEY] = tree["estimator"] | {"label": f"{label}, trained"}
        for section in ("studies", "tables", "figures"):
            config[section] = tree[section]


def _changes_model(study: Tree, parent: str) -> bool:
    settings: list[dict[str, Any]] = [study.get("set", {}), study.get("sweep", {})]
    keys = {key for each in (*settings, *study.get("scenarios", {}).values()) for key in each}
    keys.discard(f"estimators.{parent}.inputs")
    return any(key == "link.subcarriers" or key.startswith(f"estimators.{parent}.") for key in keys)
