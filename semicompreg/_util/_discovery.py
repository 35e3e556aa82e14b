"""Finding the baselines and frailty distributions, so that a new one is a single new file."""

import importlib
import pkgutil


def named_subclasses(base: type[object], package: str) -> dict[str, type]:
    """The subclasses of ``base`` in the modules of ``package``, by their ``_name``."""
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        importlib.import_module(f"{package}.{module.name}")
    return {vars(cls)["_name"]: cls for cls in base.__subclasses__() if "_name" in vars(cls)}
