"""What earlier releases stored must open whole. Add a sample for each new format version; never edit one."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import lrbench_tune as lt

STORED = Path(__file__).parent / "stored"
BEST = "STEP(k=0.1, gamma=0.5, l=10)"


def check_contents(database):
    (board,) = database.rank("digits")
    assert [(str(entry.policy), entry.status) for entry in board.entries] == [
        (BEST, "completed"),
        ("FIX(k=1000000)", "diverged"),
    ]
    (best,) = (record for record in database.records(board.task) if record.trained)
    assert (len(best.curve), len(best.mopt)) == (2, 2)
    assert database.ranges(board.task)[0].best == 0.1


@pytest.mark.parametrize("dump", sorted(STORED.glob("database-*.sql")), ids=lambda path: path.name)
def test_databases(dump):
    with closing(sqlite3.connect("old.db")) as connection:
        connection.executescript(dump.read_text())
    check_contents(lt.Database("old.db"))


@pytest.mark.parametrize("export", sorted(STORED.glob("export-*.jsonl")), ids=lambda path: path.name)
def test_exports(export):
    assert lt.Database().import_(export) == 2
    check_contents(lt.Database())


@pytest.mark.parametrize("folder", sorted(STORED.glob("run-*")), ids=lambda path: path.name)
def test_run_folders(folder):
    result = lt.load_result(shutil.copytree(folder, "moved"))
    assert (str(result.best.policy), result.baseline.status, len(result.best.records[0].curve)) == (BEST, "diverged", 2)
    assert result.findings.mopt[0].policy == BEST


def test_a_newer_run_folder_is_refused():
    result = Path(shutil.copytree(STORED / "run-1", "moved"), "result.json")
    result.write_text(result.read_text().replace('"format": 1', '"format": 99'))
    with pytest.raises(lt.InputError, match="newer"):
        lt.load_result("moved")
