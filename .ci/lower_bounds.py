"""Print each requirement in pyproject.toml at its lower bound, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if not requirement.startswith(project["name"]):
            bound = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)
            if not bound:
                raise SystemExit(f"pyproject.toml: {requirement} has no lower bound")
            print(f"{bound[1]}=={bound[2]}")
