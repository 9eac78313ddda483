"""Check what the wheel and the sdist hold, and print the lowest allowed dependencies."""

import pathlib
import sys
import tarfile
import tomllib
import zipfile

folder = pathlib.Path(sys.argv[1])
with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
    packaged = {name for name in wheel.namelist() if ".dist-info/" not in name}
with tarfile.open(next(folder.glob("*.tar.gz"))) as sdist:
    shipped = {name.partition("/")[2] for name in sdist.getnames()}

source = {path.as_posix() for path in pathlib.Path("smdb_jax").rglob("*.py")} | {
    "smdb_jax/py.typed"
}
assert packaged == source, packaged ^ source
assert shipped >= source | {"README.md", "pyproject.toml", "tests/conftest.py", "docs/index.md"}

project = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]
print(*(requirement.replace(">=", "==") for requirement in project["dependencies"]))
