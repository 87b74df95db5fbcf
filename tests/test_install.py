"""From raw counts to a report in one command, with the package installed outside the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from helpers import ROOT, shared
from pages import table


def call(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


def pip(*arguments):
    call(sys.executable, "-m", "pip", *arguments, "--quiet", "--no-deps")


def files(site):
    paths = (site / "mioflow_sc").rglob("*.*")
    return {path.relative_to(site): path.read_bytes() for path in paths if path.suffix != ".pyc"}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The folder that a wheel was installed into."""
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", ROOT, "--wheel-dir", folder)
    pip("install", *folder.glob("*.whl"), "--no-compile", "--target", folder / "site")
    return folder / "site"


def test_a_git_url_installs_the_same_as_the_wheel(site, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "mioflow_sc", source / "mioflow_sc")
    for name in (".gitignore", "LICENSE", "README.md", "pyproject.toml"):
        shutil.copy(ROOT / name, source)
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Test", "--no-gpg-sign"]):
        call("git", *author, *command, cwd=source)
    pip("install", f"git+{source.as_uri()}", "--no-compile", "--target", tmp_path / "site")
    assert files(tmp_path / "site") == files(site) == files(ROOT)
    assert (tmp_path / "site" / "bin" / "mioflow-sc").exists()


def test_the_worms_report_has_hlh4_among_the_first_drivers_of_adl(site, tmp_path):
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    check = f"import mioflow_sc; assert mioflow_sc.__file__.startswith({str(site)!r})"
    call(sys.executable, "-c", check, **there)
    options = "--time-key embryo.time.bin --cluster-key cell.type --no-validate -q -o worm.html"
    data = shared("data", "packer2019.h5ad")
    call(site / "bin" / "mioflow-sc", "report", data, *options.split(), **there)
    page = (tmp_path / "worm.html").read_text("utf-8")
    assert "hlh-4" in table(page, "end_states").set_index("end state").loc["ADL", "first drivers"]
    assert "The report lacks" not in page
