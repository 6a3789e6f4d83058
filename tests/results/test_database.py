"""One suite for both back ends."""

import csv
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import sqlalchemy
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text
from toys import PROFILE, record

import lrbench_tune as lt
from lrbench_tune.results.database import schema
from lrbench_tune.results.database.connection import Connector
from lrbench_tune.results.findings import LRRange, RangePoint
from lrbench_tune.results.record import MOptPoint

RANGE = LRRange("momentum", "accuracy", 33, 0.01, 0.03, 0.1, (RangePoint(0.03, 0.8), RangePoint(1.0, None)))
RECORDS = [
    replace(
        record("FIX(k=0.1)", accuracy=0.9, loss=0.5), curve=({"step": 9, "lr": 0.1},), mopt=(MOptPoint(4, 0.1, 0.3),)
    ),
    record("FIX(k=0.1)", seed=2**40, accuracy=0.8, loss=0.6),
    record("STEP(k=0.1, gamma=0.1, l=300)", accuracy=0.75, loss=0.1),
    record("FIX(k=0.001)", optimizer="adam", accuracy=0.3, loss=1.0),
    record("FIX(k=0.2)", role="miniature", steps=100, accuracy=0.99, loss=0.0),
    record("FIX(k=9)", status="diverged"),
]
WRITER = """
import sys
from lrbench_tune import Database, Record, parse_policy
from lrbench_tune.results.profile import TaskProfile
input()
for run in range(15):
    record = Record("key", parse_policy("FIX(k=1)"), 9, 0, "sgd", "full", "completed")
    Database(sys.argv[1]).add(TaskProfile("t", "d", "m", "sgd", 9), [record], f"{sys.argv[2]}-{run}")
"""


@pytest.fixture
def database(database_url):
    database = lt.Database(database_url)
    database.add(PROFILE, RECORDS, "run-1", [RANGE])
    return database


def contents(database):
    return {
        task: (sorted(database.records(task), key=lambda r: r.key), database.ranges(task)) for task in database.tasks()
    }


def policies(board):
    return [str(entry.policy) for entry in board.entries]


def test_everything_reads_back_and_is_stored_once(database):
    assert database.add(PROFILE, RECORDS, "run-1", [RANGE]) == 0
    assert contents(database) == {replace(PROFILE, optimizer=""): (sorted(RECORDS, key=lambda r: r.key), [RANGE])}


def test_only_full_runs_of_one_budget_are_ranked_together(database):
    database.add(replace(PROFILE, steps=100), [record("FIX(k=3)", steps=100, accuracy=1.0)], "run-2")
    short, long = database.rank("toy")
    assert policies(short) == ["FIX(k=3)"]
    assert policies(long) == ["FIX(k=0.1)", "STEP(k=0.1, gamma=0.1, l=300)", "FIX(k=0.001)", "FIX(k=9)"]
    assert long.entries[0].metrics["accuracy"] == pytest.approx(0.85)


def test_filters(database):
    assert policies(*database.rank(optimizer="adam", dataset="blobs", model="mlp", steps=900)) == ["FIX(k=0.001)"]
    assert policies(*database.rank(by="loss", top=1)) == ["STEP(k=0.1, gamma=0.1, l=300)"]
    assert database.rank("toy' OR '1'='1") == database.rank(model="other") == []
    with pytest.raises(lt.InputError, match="Did you mean loss"):
        database.rank(by="los")


def test_published_figures_are_marked_and_apart(database):
    database.add(replace(PROFILE, name="mnist-lenet"), RECORDS[:1], "run-2")
    (published,), (measured,) = database.rank("mnist-lenet", published=True), database.rank("mnist-lenet")
    assert (published.published, measured.published, len(published.entries), len(measured.entries)) == (
        True,
        False,
        29,
        1,
    )
    assert policies(published)[0] == "SIN2(k0=0.01, k1=0.06, l=2000)"
    assert published.entries[0].metrics["best_accuracy"] == 0.9933


def test_export_and_import_round_trip_between_back_ends(database):
    other = lt.Database("other.db")
    assert database.export("a.jsonl") == other.import_("a.jsonl") == len(RECORDS)
    assert contents(other) == contents(database)
    assert other.import_("a.jsonl") == database.import_("a.jsonl") == 0
    other.add(replace(PROFILE, name="größe"), RECORDS[:2], "run-2")
    other.export("b.jsonl")
    Path("b.jsonl").write_text(Path("b.jsonl").read_text(), "utf-16", newline="\r\n")
    assert database.import_("b.jsonl") == 2
    assert contents(other) == contents(database)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[: content.rindex('{"kind": "result"')], "cut short"),
        (lambda content: content.replace("FIX(k=9)", "exec(9)"), r"line \d+: Unknown LR function"),
        (lambda content: content.replace('"accuracy": 0.3', '"accuracy": NaN'), "not a finite number"),
        (lambda content: content.replace('"seed": 0', '"seed": "a"'), "seed is not a valid int"),
        (lambda content: content.replace('export": 4', 'export": 5'), "newer"),
        (lambda content: "a,b\n", "not an export"),
    ],
)
def test_a_damaged_export_adds_nothing(database_url, damage, message):
    source, database = lt.Database("source.db"), lt.Database(database_url)
    source.add(PROFILE, RECORDS, "run-1")
    source.export("a.jsonl")
    Path("a.jsonl").write_text(damage(Path("a.jsonl").read_text()))
    with pytest.raises(lt.InputError, match=message):
        database.import_("a.jsonl")
    assert database.tasks() == []


def test_exported_cells_never_become_formulas(database):
    database.add(replace(PROFILE, name="=1+1", dataset="a;@b", model=" -c"), [record("FIX(k=1)", loss=-2.0)], "run-2")
    database.export("a.csv")
    with Path("a.csv").open(encoding="utf-8-sig") as file:
        (row,) = (row for row in csv.DictReader(file) if row["name"] != "toy")
    assert [row[name] for name in ("name", "dataset", "model", "loss")] == ["'=1+1", "a;'@b", "' -c", "-2.0"]


def test_several_processes_create_and_write_at_once(database_url):
    writers = [
        subprocess.Popen([sys.executable, "-c", WRITER, database_url, name], stdin=subprocess.PIPE) for name in "abcd"
    ]
    for writer in writers:
        writer.stdin.write(b"\n")
        writer.stdin.close()
    assert [writer.wait() for writer in writers] == [0] * 4
    database = lt.Database(database_url)
    assert len(database.records(*database.tasks())) == 60


def test_the_migrations_build_the_schema_and_a_newer_one_is_refused(database_url):
    with Connector(database_url).writing() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": schema.VERSION_TABLE})
        assert (compare_metadata(context, schema.metadata), context.get_current_revision()) == ([], schema.REVISION)
        connection.execute(text(f"UPDATE {schema.VERSION_TABLE} SET version_num = '99'"))
    with pytest.raises(lt.InputError, match="newer"):
        lt.Database(database_url)


def test_recommendations_come_rescaled_from_the_most_similar_task(database):
    same_data = replace(PROFILE, name="other model", model="transformer", parameters=10**7, input_shape=(8, 8))
    database.add(same_data, [record("FIX(k=7)", accuracy=1.0)], "run-2")
    database.add(replace(PROFILE, steps=90), [record("FIX(k=5)", steps=90, accuracy=0.33)], "a poor run")
    new = replace(PROFILE, name="new", dataset="rings", steps=90)
    first, second = database.recommend(new, top=5)
    assert [str(first.policy), str(second.policy)] == ["FIX(k=0.1)", "STEP(k=0.1, gamma=0.1, l=30)"]
    assert "toy" in first.reason
    assert "input shape, model" in first.reason
    assert [str(each.policy) for each in database.recommend(replace(new, optimizer="adamw"))] == ["FIX(k=0.001)"]


def test_a_new_colour_task_gets_the_papers_cifar_policy_not_its_mnist_one():
    task = replace(PROFILE, dataset="signs", model="cnn3", input_shape=(3, 32, 32), parameters=89_578, steps=7000)
    (found,) = lt.Database().recommend(task, top=1)
    assert (found.source.name, found.published) == ("cifar10-cnn3", True)
    assert str(found.policy).startswith("0-6000: TRI(k0=0.001, k1=0.005, l=200)")
    assert lt.Database().recommend(task, published=False) == []


def test_sqlite_is_never_asked_for_returning():
    database, statements = lt.Database("old.db"), []
    sqlalchemy.event.listen(
        database._connector._engine, "before_cursor_execute", lambda *call: statements.append(call[2])
    )
    records = [record("FIX(k=1)", seed, accuracy=0.5) for seed in range(3)]
    assert [database.add(PROFILE, records[:count], "a") for count in (2, 3)] == [2, 1]
    assert statements and not any("RETURNING" in statement for statement in statements)
