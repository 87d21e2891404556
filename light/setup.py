"""`python -m pip install ./light` installs jpegmend without the libraries of its networks.

It is the package of ../pyproject.toml, with the dependencies of ../requirements-light.txt.
"""

import tomllib
from pathlib import Path

from setuptools import setup

ROOT = Path(__file__).resolve().parents[1]

settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
project, layout = settings["project"], settings["tool"]["setuptools"]

setup(
    name=project["name"],
    version=project["version"],
    description=project["description"],
    license_expression=project["license"],
    python_requires=project["requires-python"],
    install_requires=(ROOT / "requirements-light.txt").read_text("utf-8"),
    packages=layout["packages"],
    package_dir={name: f"../{folder}" for name, folder in layout["package-dir"].items()},
    package_data={"": layout["package-data"]["*"]},
    entry_points={
        "console_scripts": [f"{name} = {target}" for name, target in project["scripts"].items()]
    },
)
