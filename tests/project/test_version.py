"""The version says which commit made a result, however the source came."""

import os
import runpy
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def version_in(root):
    return runpy.run_path(str(root / "cocojax/version.py"))["__version__"]


@pytest.fixture
def source(tmp_path):
    (source := tmp_path / "source").joinpath("cocojax").mkdir(parents=True)
    for name in ("cocojax/version.py", "pyproject.toml", ".gitattributes"):
        shutil.copy(ROOT / name, source / name)
    if "$Format" not in (source / "cocojax/version.py").read_text("utf-8"):
        pytest.skip("This is an archive, whose version is written in already.")
    return source


def test_a_checkout_and_its_archive_name_the_commit(source, tmp_path):
    def git(*arguments):
        people = {
            f"GIT_{role}_{part}": "test"
            for role in ("AUTHOR", "COMMITTER")
            for part in ("NAME", "EMAIL")
        }
        settings = os.environ | people | {"GIT_COMMITTER_DATE": "2027-01-02T23:30:00-0200"}
        return subprocess.check_output(["git", "-C", source, *arguments], env=settings, text=True)

    git("init"), git("add", "."), git("commit", "--no-gpg-sign", "-m", "First")
    expected = f"0.2.20270103+g{git('rev-parse', 'HEAD')[:7]}"
    git("archive", "-o", tmp_path / "archive.zip", "HEAD")
    shutil.unpack_archive(tmp_path / "archive.zip", tmp_path / "archive")
    assert version_in(source) == version_in(tmp_path / "archive") == expected
    (source / "cocojax/more.py").touch()
    assert version_in(source) == f"{expected}.edited"


def test_an_installed_copy_has_its_wheels_version_and_a_bare_one_says_that_it_has_none(source):
    assert version_in(source) == "0.2+unknown"
    (record := source / "cocojax-0.2.5.dist-info").mkdir()
    (record / "METADATA").write_text("Name: cocojax\nVersion: 0.2.5\n")
    assert version_in(source) == "0.2.5"
