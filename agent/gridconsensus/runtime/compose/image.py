"""The files that build the image from the package as it is installed, so that no checkout is needed."""

import json
import re
from importlib.metadata import requires, version
from pathlib import Path

from gridconsensus.scenario.sources import bundled

DOCKERFILE = """\
FROM python:3.11-slim
COPY . /source
RUN pip install --no-cache-dir '/source[bridge]' && rm -r /source && useradd --uid 10001 gridconsensus
RUN install -d -o 10001 /state /recording
USER 10001
ENV PYTHONUNBUFFERED=1
ENTRYPOINT ["gridconsensus"]
"""

DOCKERIGNORE = """\
*
!agent
!scenarios
!pyproject.toml
!README.md
**/__pycache__
"""

_PYPROJECT = """\
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"

[project]
name = "gridconsensus"
version = "{version}"
dependencies = {dependencies}
optional-dependencies.bridge = {bridge}
scripts.gridconsensus = "gridconsensus.cli.main:main"

[tool.hatch.build.targets.wheel]
packages = ["agent/gridconsensus"]
"""


def image_name() -> str:
    return f"gridconsensus:{version('gridconsensus')}"


def image_files() -> dict[str, bytes]:
    package = Path(__file__).parents[2]
    lines = requires("gridconsensus") or ()
    pyproject = _PYPROJECT.format(
        version=version("gridconsensus"),
        dependencies=json.dumps([line for line in lines if "extra ==" not in line]),
        bridge=json.dumps([line.partition(";")[0] for line in lines if re.search(r"extra == .bridge.$", line)]),
    )
    files = {
        "Dockerfile": DOCKERFILE.encode(),
        ".dockerignore": DOCKERIGNORE.encode(),
        "pyproject.toml": pyproject.encode(),
    }
    for path in package.rglob("*"):
        if path.is_file() and "__pycache__" not in path.parts:
            files[f"agent/gridconsensus/{path.relative_to(package).as_posix()}"] = path.read_bytes()
    for path in bundled().values():
        files[f"agent/gridconsensus/scenarios/{path.name}"] = path.read_bytes()
    return files
