"""The notebooks run, and so do the Python examples of the README and the docs."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import heterofuse as hf
from heterofuse.cli.main import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_committed_with_its_outputs(path, request, monkeypatch, tmp_path):
    notebook = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    if "datasets.cll" in path.read_text():
        monkeypatch.setenv("HETEROFUSE_CACHE", str(request.getfixturevalue("real_data") / "cll"))
    if "HETEROFUSE_DATA" in path.read_text():
        monkeypatch.setenv("HETEROFUSE_DATA", str(request.getfixturevalue("real_data").resolve()))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.slow
@pytest.mark.usefixtures("object_strings")
@pytest.mark.filterwarnings("default::heterofuse.SamplingWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")], ids=lambda page: page.stem)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    from heterofuse.families import FAMILIES
    from heterofuse.penalties import PENALTIES

    monkeypatch.chdir(tmp_path)
    registered, namespace = (dict(FAMILIES), dict(PENALTIES)), {"__name__": __name__}
    try:
        exec(compile("\n".join(examples(page, "python")), str(page), "exec"), namespace)
    finally:
        for registry, before in zip((FAMILIES, PENALTIES), registered, strict=True):
            for name in set(registry) - set(before):
                del registry[name]
    assert namespace["hf"] is hf


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_commands_parse_and_links_lead_somewhere(page):
    for line in re.findall(
        r"^(?:    )?heterofuse ((?:fit|demo|check|sample|compare|impute|predict)[^#\n]*)",
        page.read_text(),
        re.MULTILINE,
    ):
        assert build_parser().parse_args(line.split()).command
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_pages_name_every_export_and_option():
    api, command_line = ((ROOT / "docs" / name).read_text() for name in ("api.md", "command-line.md"))
    assert [name for name in [*hf.__all__, *hf.plots.__all__, *hf.PESCA().get_params()] if f"`{name}" not in api] == []
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {action.option_strings[0] for command in commands for action in command._actions if action.option_strings}
    assert [flag for flag in flags - {"-h"} if flag not in command_line] == []
