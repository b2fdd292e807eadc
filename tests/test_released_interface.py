"""A program written against any release keeps working. ``tests/released`` has a description of each."""

import json
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import pytest

from heterofuse.cli.main import main
from released_interface import describe

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))


@pytest.fixture(scope="module")
def current():
    return describe()


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def accepts_every_call(old, new):
    """Whether each old parameter keeps its place, name and default, and each new one is optional."""
    positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    added = [parameter for parameter in new if parameter not in old]
    return (
        new[: len(positional)] == positional
        and all(parameter in new for parameter in old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


def test_the_comparison_of_signatures_notices_each_kind_of_break():
    first, second = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert accepts_every_call([first, second], [first, second, ["c", "KEYWORD_ONLY", "None"]])
    for broken in ([first], [second, first], [first, [*second[:2], "2"]], [first, second, ["c", "KEYWORD_ONLY", None]]):
        assert not accepts_every_call([first, second], broken)


def test_names_and_base_classes_stay(released, current):
    assert set(released["names"]) <= set(current["names"])
    assert set(released["registered"]) <= set(current["registered"])
    assert [name for name, bases in released["bases"].items() if not set(bases) <= set(current["bases"][name])] == []


def test_a_subclass_needs_no_new_method(released, current):
    assert {name: current["abstract"][name] for name in released["abstract"]} == released["abstract"]


def test_signatures_accept_every_released_call(released, current):
    now = current["signatures"]
    assert [
        name for name, old in released["signatures"].items() if not accepts_every_call(old, now.get(name, []))
    ] == []


def test_fitted_attributes_keep_their_types(released, current):
    assert {name: current["attributes"].get(name) for name in released["attributes"]} == released["attributes"]


def test_flags_keep_their_meaning(released, current):
    for flag, old in released["flags"].items():
        new = current["flags"][flag]
        assert new | {"choices": None} == old | {"choices": None}, flag
        assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), flag


@pytest.mark.slow
def test_the_script_and_the_module_run_the_command_line():
    assert entry_points(group="console_scripts")["heterofuse"].load() is main
    assert subprocess.check_output([sys.executable, "-m", "heterofuse", "--version"], text=True).startswith(
        "heterofuse"
    )
