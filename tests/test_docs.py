"""The manual runs, and names all that is public."""

import importlib
import inspect
import json
import re
import shutil
import tomllib
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxdyn as jd
from jaxdyn.app import cli, config
from tests import manual

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


SLOW = {"laboratory", "tutorial"}


@pytest.mark.parametrize(
    "page", [pytest.param(x, id=x.stem, marks=[pytest.mark.slow] * (x.stem in SLOW)) for x in PAGES]
)
def test_examples_print_what_the_page_shows(page):
    names = {}
    for example in manual.EXAMPLE.finditer(page.read_text("utf-8")):
        printed = manual.printed_by(example["code"], names)
        plt.close("all")
        assert manual.agree(example["shown"] or "", printed), f"{example['code']}\n{printed}"


COMMANDS = [
    command
    for page in PAGES
    for block in re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.S)
    for command in re.findall(r"\bjaxdyn (.*)", block)
]


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_commands_write_their_results(command, tmp_path, monkeypatch):
    for folder in ("configs", "docs/figures"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    words = command.split()
    if "--distributed" in words:
        # This needs Slurm. tests/app runs several processes without it.
        assert cli.app.parse_args(words, exit_on_error=False)[1].kwargs["distributed"]
        return
    # A whole study takes up to two hours.
    is_study = words[0] == "reproduce" and "--redraw" not in words
    assert cli.main(words + ["--quick"] * is_study) == 0
    out = Path(words[words.index("--out") + 1])
    assert all((out / name).stat().st_size for name in jd.load(out)["summary"]["files"])


def test_a_wrong_output_is_noticed():
    assert manual.agree("tail 1.23e-05, rank 7", "tail  1.24e-05, rank 7")
    for wrong in ("tail 1.27e-05, rank 7", "tail 1.23e-05, rank 8", "tail nan, rank 7", ""):
        assert not manual.agree("tail 1.23e-05, rank 7", wrong)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda x: x.stem)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_version_is_one():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


def test_public_modules_are_real():
    for name in jd.__all__:
        if isinstance(module := getattr(jd, name), types.ModuleType):
            assert importlib.import_module(f"jaxdyn.{name}") is module


def test_released_names_stay_where_pickles_look_for_them():
    released = json.loads((ROOT / "tests/data/released_names.json").read_text("utf-8"))
    for module, names in released.items():
        assert set(names) <= set(dir(importlib.import_module(module))), module


def test_every_public_name_and_config_key_is_listed():
    modules = [x for x in map(vars(jd).get, jd.__all__) if isinstance(x, types.ModuleType)]
    names = {name for module in [jd, *modules] for name in module.__all__}
    assert names <= set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text("utf-8")))
    keys = {
        key
        for section in vars(config).values()
        if isinstance(section, type) and issubclass(section, config._Section)
        for key in section.model_fields
    }
    assert keys <= set(re.findall(r"\w+", (ROOT / "docs/cli.md").read_text("utf-8")))


def test_every_public_callable_has_its_arguments_its_result_and_an_example():
    modules = [x for x in map(vars(jd).get, jd.__all__) if isinstance(x, types.ModuleType)]
    for thing in (getattr(module, name) for module in [jd, *modules] for name in module.__all__):
        if callable(thing):
            text = inspect.getdoc(thing)
            assert ">>>" in text, thing
            if not inspect.isclass(thing):
                listed = " ".join(re.findall(r"(?m)^    ([\w, ]+):", text))
                assert set(inspect.signature(thing).parameters) <= set(
                    re.findall(r"\w+", listed)
                ), thing
                assert "Returns:" in text and "jaxtyping" not in str(inspect.signature(thing)), (
                    thing
                )
