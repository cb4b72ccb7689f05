"""The builder, as far as it goes without componentize-py."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import Any

import pytest

import weir
from weir._build import BuildError, dependencies
from weir._build.project import Project
from weir._guest.report import report
from weir._guest.start import FENCE

SDK = Path(weir.__file__).parent.parent


def run_python(code: str, folder: Path) -> subprocess.CompletedProcess[str]:
    code = f"import sys; sys.path.insert(0, {str(SDK)!r})\n{code}"
    return subprocess.run([sys.executable, "-BI", "-c", code], cwd=folder, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("[tool", "pyproject.toml: Expected ']'"),
        ("[tool.weir]\nfile = []", "no key 'file'; is it 'files'?"),
        ("[tool.weir]\nfiles = 'main.py'", "files must be a list of strings"),
        ("[tool.weir]\nfiles = ['other.py']", "no file 'other.py'"),
        ("[tool.weir]\nfiles = ['*.toml']", "pyproject.toml cannot be imported"),
        ("[tool.weir]\ndata = ['../*']", "must lie inside the project"),
    ],
)
def test_a_wrong_project_file(tmp_path: Path, settings: str, message: str) -> None:
    (tmp_path / "main.py").touch()
    (tmp_path / "pyproject.toml").write_text(settings)
    with pytest.raises(BuildError, match=re.escape(message)):
        Project.read(tmp_path)


def wheel(folder: Path, file: str) -> str:
    path = folder / "thing-1.0-py3-none-any.whl"
    files = {
        file: "",
        "thing-1.0.dist-info/METADATA": "Metadata-Version: 2.1\nName: thing\nVersion: 1.0\n",
        "thing-1.0.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "thing-1.0.dist-info/RECORD": f"{file},,\n",
    }
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return f"thing @ {path.as_uri()}"


def test_a_pure_dependency_is_bundled_and_a_native_one_refused(tmp_path: Path) -> None:
    dependencies.install(["weir-sdk>=0.1", wheel(tmp_path, "thing.py")], tmp_path, tmp_path / "out")
    assert (tmp_path / "out" / "thing.py").exists()
    with pytest.raises(BuildError, match=re.escape("thing 1.0 has native code (thing/fast.so)")):
        dependencies.install([wheel(tmp_path, "thing/fast.so")], tmp_path, tmp_path / "out")


@pytest.mark.parametrize(
    ("name", "source", "parts"),
    [
        ("main.py", "\ndef f(:\n", ['main.py", line 2', "SyntaxError"]),
        ("main.py", "\n\nimport absent\n", ['main.py", line 3', "No module named 'absent'"]),
        ("main.py", "import weir\n@weir.export\ndef f(x: set) -> int: ...", ['main.py", line 2', "set has no schema"]),
        ("main.py", "", ["nothing in main.py is marked with @weir.export"]),
        ("json.py", "", ["json.py has the name of another module"]),
    ],
)
def test_what_cannot_be_imported_is_shown_in_pythons_terms(
    tmp_path: Path, name: str, source: str, parts: list[str]
) -> None:
    (tmp_path / name).write_text(source)
    done = run_python(f"from weir._guest.start import start; start({str(tmp_path)!r}, '', [{name!r}])", tmp_path)
    message = done.stderr.split(FENCE)[1]
    assert [part for part in parts if part not in message] == []
    assert str(SDK) not in message
    assert "importlib" not in message


def test_imports_and_source_lines_outlive_their_files(tmp_path: Path) -> None:
    (tmp_path / "gone" / "space" / "package").mkdir(parents=True)
    (tmp_path / "gone" / "space" / "package" / "__init__.py").write_text("from . import inner")
    (tmp_path / "gone" / "space" / "package" / "inner.py").write_text("\nraise KeyError('deep down')")
    code = """
import shutil
from weir._guest.library import Library
from weir._guest.report import report
library = Library()
library.add_folder("gone")
library.install()
shutil.rmtree("gone")
try:
    import space.package
except KeyError as error:
    print(report(error))
"""
    assert """inner.py", line 2, in <module>\n    raise KeyError('deep down')""" in run_python(code, tmp_path).stdout


@pytest.mark.parametrize("frames", [12, 13])
def test_a_report_shows_the_twelve_innermost_frames_with_the_users_paths(frames: int) -> None:
    calls = "".join(f"def f{n}(): f{n - 1}()\n" for n in range(1, frames))
    scope: dict[str, Any] = {}
    exec(compile(f"def f0(): raise ValueError('\\ud800')\n{calls}", "/0/rules/main.py", "exec"), scope)
    with pytest.raises(ValueError, match="\ud800") as caught:
        scope[f"f{frames - 1}"]()
    without_this_frame = caught.value.with_traceback(caught.tb.tb_next)
    assert report(without_this_frame).splitlines() == [
        "Traceback (most recent call last):",
        *(f'  File "rules/main.py", line {n + 1}, in f{n}' for n in reversed(range(12))),
        "ValueError: \\ud800",
    ]
