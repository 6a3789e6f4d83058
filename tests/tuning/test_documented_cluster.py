"""The commands of docs/cluster.md, on stock Ray. That contacts outside addresses, so all of it runs in a network
namespace with only loopback, and in a process namespace that takes every node with it when the test ends."""

import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest

ISOLATED = [
    "unshare",
    *["--map-root-user"] * bool(os.geteuid()),
    "--net",
    "--pid",
    "--fork",
    "--mount-proc",
    "--kill-child",
]
TASK = """
import time, torch, lrbench_tune as lt
x = torch.randn(300, 8, generator=torch.Generator().manual_seed(0))
data, slow = (x, x[:, :3].argmax(1)), lambda x: time.sleep(0.02) or x
task = lt.Task("documented", lambda: torch.nn.Linear(8, 3), data, data, steps=90, augment=slow)
"""
SCRIPT = """
import sys, torch
x = torch.ones(1, requires_grad=True)
optimizer = torch.optim.SGD([x], lr=0.001)
for _ in range(int(sys.argv[1])):
    optimizer.zero_grad(), x.square().sum().backward(), optimizer.step()
print("val loss", x.item() ** 2)
"""
STORE = "http://127.0.0.1:9000"


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_documented_commands_work_and_wrong_ones_end_quickly():
    if subprocess.run(["sh", "-c", f"{' '.join(ISOLATED)} ip link set lo up"]).returncode:
        pytest.skip("needs unshare, ip and the right to make namespaces")
    with tempfile.TemporaryDirectory() as folder:  # tmp_path is too long for a socket's name
        command = [*ISOLATED, "sh", "-c", 'ip link set lo up && "$@"', "sh", sys.executable, __file__]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-5000:]
    seen = json.loads(done.stdout.splitlines()[-1])

    assert seen["doctor"].count("trains, and resumes") == 3
    for name in ("task", "script"):
        assert seen[name]["stored"] == seen[name]["trained"] == seen[name]["distinct"] > 3
        assert seen[name]["failures"] == 0
    assert seen["nodes_left"] == 2
    assert seen["weights_from_s3"] == [3, 8]
    expected = {
        "no token": "token",
        "wrong token": "token",
        "dashboard": "not the dashboard's 8265",
        "client": "ray job submit",
        "no bucket": "Cannot write",
        "dead store": "s3://bucket/x",
        "unknown scheme": "Cannot open the run folder",
        "unwritable": "Cannot write",
    }
    for name, (status, error) in seen["wrong"].items():
        assert (status in (2, 3), expected.pop(name) in error, "Traceback" in error) == (True, True, False), (
            name,
            error,
        )
    assert not expected


def shell(text, home="head", **variables):
    environment = os.environ | {"HOME": str(Path(home).absolute())} | variables
    return subprocess.Popen(
        ["bash", "-ec", text], env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def output_of(process):
    output, errors = process.communicate()
    assert process.returncode == 0, f"{process.args}: {output[-1500:]} {errors[-3000:]}"
    return output


def raylets():
    return {
        process
        for process in psutil.process_iter(["name", "status"])
        if process.info["name"] == "raylet" and process.info["status"] != "zombie"
    }


def stored(out):
    result = lt.load_result(out)
    keys = [record.key for record in lt.Database().records(result.task)]
    return {
        "stored": len(keys),
        "distinct": len(set(keys)),
        "trained": len(result.records),
        "failures": len(result.failures),
    }


def main():
    here = Path.cwd()
    page = (Path(__file__).parents[2] / "docs/cluster.md").read_text()
    page = page.replace("HEAD", "127.0.0.1").replace("/mnt/shared", str(here / "shared"))
    head, node, commands, job, _for_slurm = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    doctor, task, script = commands.splitlines()
    for name in [
        name for name in os.environ if name.startswith(("RAY_", "LRBENCH_TUNE_PRIVATE")) or "proxy" in name.lower()
    ]:
        del os.environ[name]
    os.environ.update(
        PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        RAY_TMPDIR=str(here),
        RAY_OVERRIDE_RESOURCES='{"CPU": 1}',
        RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES=str(200 << 20),
        LRBENCH_TUNE_DB=str(here / "policies.db"),
    )
    keys = {"AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "b", "AWS_DEFAULT_REGION": "us-east-1"}
    keys |= {"AWS_ENDPOINT_URL": STORE, "AWS_EC2_METADATA_DISABLED": "true"}
    for folder in ("head", "node", "project"):
        Path(folder).mkdir()
    Path("project/task.py").write_text(TASK)
    Path("project/train.py").write_text(SCRIPT)
    subprocess.Popen(
        [sys.executable, "-m", "moto.server", "-p", "9000"], stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL
    )

    output_of(shell(head, **keys))  # the other nodes get the keys only from the driver
    token = Path("head/.ray/auth_token").read_text().strip()
    # As on a machine of its own, or each node would replace the job's working folder under the others' feet.
    node = "mount -t tmpfs none ray/session_latest/runtime_resources\n" + node.replace("=TOKEN", f"={token}")
    node = shlex.join(["unshare", "--mount", "bash", "-ec", node])
    output_of(shell(node, "node"))
    earlier = raylets()
    output_of(shell(node, "node"))
    (doomed,) = raylets() - earlier
    seen = {"doctor": output_of(shell(doctor))}

    search = shell(f"cd project; {task}")
    while len(list(Path("shared/a/trials").glob("*.json"))) < 7 and search.poll() is None:
        time.sleep(0.05)
    for process in [*doomed.children(recursive=True), doomed]:
        process.kill()
    output_of(search)
    output_of(shell(f"cd project; {script}"))
    seen |= {"task": stored("shared/a"), "script": stored("shared/b"), "nodes_left": len(raylets())}

    os.environ.update(keys)
    pyarrow.fs.S3FileSystem(endpoint_override=STORE, allow_bucket_creation=True).create_dir("bucket")
    output_of(shell(f"cd project; {job}"))
    weights = lt.load_result("s3://bucket/c?endpoint_override=127.0.0.1:9000&scheme=http").weights
    seen["weights_from_s3"] = list(torch.load(weights)["weight"].shape)

    def refusal(options, home="head", **variables):
        process = shell(
            f"cd project; lrbench-tune search --metric loss {options} -- python train.py 5", home, **variables
        )
        began, error = time.monotonic(), process.communicate()[1]
        print(f"{time.monotonic() - began:.0f} s: {options}: {error}")
        return process.returncode, error

    seen["wrong"] = {
        "no token": refusal("--address 127.0.0.1:6379", "node"),
        "wrong token": refusal("--address 127.0.0.1:6379", "node", RAY_AUTH_TOKEN="wrong"),
        "dashboard": refusal("--address 127.0.0.1:8265"),
        "client": refusal("--address ray://127.0.0.1:10001"),
        "no bucket": refusal("--out s3://missing/x"),
        "dead store": refusal("--out 's3://bucket/x?endpoint_override=127.0.0.1:1&scheme=http'"),
        "unknown scheme": refusal("--out s4://bucket/x"),
        "unwritable": refusal("--out /proc/x"),
    }
    print(json.dumps(seen), flush=True)


if __name__ == "__main__":
    import pyarrow.fs
    import torch

    import lrbench_tune as lt

    main()
