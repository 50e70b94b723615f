"""Lists the packages, since pyproject.toml cannot both find them and add ``conf/`` to them."""

from setuptools import find_namespace_packages, find_packages, setup

groups = find_namespace_packages("conf", exclude=["*__pycache__"])
setup(
    packages=[
        *find_packages(include=["torchchan*"]),
        "torchchan.conf",
        *(f"torchchan.conf.{group}" for group in groups),
    ],
    package_dir={"torchchan.conf": "conf"},
)
