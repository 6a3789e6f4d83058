"""A trial's private folder."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from lrbench_tune.scripts.launch.injection import HookSettings, hooked_environment
from lrbench_tune.scripts.launch.snapshot import Snapshot
from lrbench_tune.scripts.launch.workspace import Workspace
from lrbench_tune.scripts.rates.rate_table import RateTable

LARGE = b"large" * 500_000
WRITER = """
import os, shutil, sqlite3, subprocess, numpy, torch, safetensors.torch
from pathlib import Path
assert Path("../data/train.bin").stat().st_size == 2_500_000
assert sum(len(names) for _, _, names in os.walk("images")) == 1200
torch.save(torch.ones(1), "out/ckpt.pt")
torch.save(torch.ones(1), Path("out/resolved.pt").resolve())
safetensors.torch.save_file({"a": torch.ones(1)}, "out/model.safetensors")
numpy.memmap("out/table.bin", mode="r+")[:5] = 0
with open("out/history.txt", "ab") as file:
    file.write(b"more")
assert Path("out/history.txt").read_bytes().startswith(b"large")
subprocess.run("echo new > out/small.txt; echo new > ../notes/a.txt", shell=True, check=True)
Path("images/index.txt").write_text("new")
assert len(list(Path("images").rglob("*.jpg"))) == 1200
os.remove("images/a/0.jpg")
os.rename("images/a/1.jpg", "images/b/moved.jpg")
shutil.rmtree("../old")
os.makedirs("../results/a")
Path("linked/log.txt").write_text("new")
"""


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def home(tmp_path):
    names = ["data/train.bin", *(f"project/out/{name}" for name in ("ckpt.pt", "resolved.pt", "model.safetensors"))]
    files = dict.fromkeys([*names, "project/out/table.bin", "project/out/history.txt"], LARGE)
    files |= dict.fromkeys(["project/out/small.txt", "notes/a.txt", "old/a/b.txt", "elsewhere/log.txt"], b"old")
    files |= {f"project/images/{label}/{number}.jpg": b"" for label in "ab" for number in range(600)}
    for name, content in (files | {"project/train.py": WRITER.encode()}).items():
        (tmp_path / "user" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "user" / name).write_bytes(content)
    (tmp_path / "user/project/linked").symlink_to("../elsewhere")
    return tmp_path / "user/project"


def test_nothing_of_the_users_changes_and_large_data_is_not_copied(home, tmp_path):
    before, command = snapshot(home.parent), [sys.executable, "train.py"]
    workspace = Workspace(Snapshot(home, command), tmp_path / "trial/root")
    copies = [Path(folder, name) for folder, _, names in os.walk(workspace.root) for name in names]
    assert sum(file.lstat().st_size for file in copies) < 100_000

    (tmp_path / "trial/output.log").touch()
    environment = hooked_environment(os.environ, tmp_path / "trial", RateTable(None, 0), HookSettings(), workspace)
    subprocess.run(command, cwd=workspace.directory, env=environment, check=True)
    assert snapshot(home.parent) == before
    outputs = ("ckpt.pt", "resolved.pt", "model.safetensors", "table.bin", "history.txt", "small.txt")
    others = {"images/index.txt", "linked/log.txt", "_parent/notes/a.txt"}
    assert set(dict(workspace.written())) == {f"out/{name}" for name in outputs} | others


ESCAPES = """
import os, subprocess, sibling, torch
here = os.path.dirname(os.path.abspath(__file__))
open(os.path.join(here, "../out/small.txt"), "w").write("new")
assert open("many/../out/small.txt").read() == "new"
open(os.path.join(os.path.dirname(sibling.__file__), "0"), "w").write("new")
open("../beside/../project/made.txt", "w").write("new")
subprocess.run("echo new > made.txt", shell=True, cwd="images", check=True)
traced = torch.jit.trace(torch.nn.Linear(2, 2), torch.zeros(2))
traced.save("out/ckpt.pt")
torch.jit.save(traced, "out/resolved.pt")
traced._save_for_lite_interpreter("out/table.bin")
torch.jit.trace(lambda x: x + 1, torch.zeros(2)).save("out/history.txt")
torch.export.save(torch.export.export(torch.nn.Linear(2, 2), (torch.zeros(2),)), "out/model.safetensors")
os.chdir("images/a")
open("0.jpg", "w").write("new")
"""
SHELL = """
set -e
"$0" -W ignore src/train.py
rm -f logs/1*; mv logs/2 moved; rm -r images/b/
test ! -e logs/1 -a -e logs/3
cd deep; rm 1; "$0" -c "open('2', 'w').write('new')"
"""


def add_large_folders(home, *names):
    for folder in names:
        (home / folder).mkdir()
        for number in range(1001):
            (home / folder / str(number)).touch()


@pytest.mark.slow
def test_no_way_through_a_linked_folder_and_no_native_writer_reaches_the_users_files(home, tmp_path):
    add_large_folders(home, "src", "logs", "many", "deep")
    (home / "../beside").mkdir()
    (home / "src/train.py").write_text(ESCAPES)
    (home / "src/sibling.py").touch()
    before, workspace = snapshot(home.parent), Workspace(Snapshot(home, []), tmp_path / "trial/root")
    (tmp_path / "trial/output.log").touch()
    environment = hooked_environment(os.environ, tmp_path / "trial", RateTable(None, 0), HookSettings(), workspace)
    subprocess.run(["sh", "-c", SHELL, sys.executable], cwd=workspace.directory, env=environment, check=True)
    assert snapshot(home.parent) == before
    assert workspace.changed_originals() == []
    outputs = ("ckpt.pt", "resolved.pt", "model.safetensors", "table.bin", "history.txt", "small.txt")
    others = {"src/0", "made.txt", "images/made.txt", "images/a/0.jpg", "deep/2"}
    assert set(dict(workspace.written())) == {f"out/{name}" for name in outputs} | others


def test_what_another_program_does_in_a_linked_folder_is_noticed(home, tmp_path):
    workspace = Workspace(Snapshot(home, []), tmp_path / "trial/root")
    commands = "find images/a/ -name 1.jpg -delete; echo new > images/b/0.jpg"
    subprocess.run(commands, shell=True, cwd=workspace.directory, check=True)
    assert workspace.changed_originals() == [home / "images" / name for name in ("a", "a/1.jpg", "b/0.jpg")]


def test_a_large_file_that_another_program_overwrote_is_noticed(home, tmp_path):
    workspace = Workspace(Snapshot(home, []), tmp_path / "trial/root")
    subprocess.run("echo new > out/ckpt.pt", shell=True, cwd=workspace.directory, check=True)
    assert workspace.changed_originals() == [home / "out/ckpt.pt"]


def test_a_snapshot_holds_code_and_settings_as_they_were_and_no_secret(home, tmp_path):
    add_large_folders(home, "src")
    for name in ("src/model.py", "settings.json", ".env"):
        (home / name).write_text("before")
    pinned = pickle.dumps(Snapshot(home, []))
    for name in ("src/model.py", "settings.json", ".env", "last.pt"):
        (home / name).write_text("after")
    workspace = Workspace(pickle.loads(pinned), tmp_path / "trial/root")
    read = [(workspace.directory / name).read_text() for name in ("src/model.py", "settings.json", ".env", "src/7")]
    assert read == ["before", "before", "after", ""]
    assert not (workspace.directory / "last.pt").exists()
    assert workspace.with_own_paths(f"--config={home}/settings.json") == f"--config={workspace.directory}/settings.json"
