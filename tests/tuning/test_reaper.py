import subprocess
import sys
import time
from pathlib import Path

import psutil
from toys import alive, wait_until

from lrbench_tune.tuning.reaper import reaping

# It adopts orphans, so the guard stays its descendant, as it is under a raylet for a moment.
RAYLET = """
import ctypes, subprocess, sys
ctypes.CDLL(None).prctl(36, 1)  # PR_SET_CHILD_SUBREAPER
subprocess.run([sys.executable, "-c", sys.argv[1]])
sys.stdin.read()
"""
WORKER = """
import os, time
from lrbench_tune.scripts.launch.guard import Guard
guard = Guard(".")
print(os.getpid(), guard.folder, flush=True)
time.sleep(300)
"""


def test_a_worker_is_killed_and_its_guard_lives_to_clean_up():
    command = [sys.executable, "-c", RAYLET, WORKER]
    with psutil.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as raylet:
        pid, folder = raylet.stdout.readline().split(maxsplit=1)
        worker = psutil.Process(int(pid))
        with reaping([raylet]):
            time.sleep(3)  # for the reaper to start, and look
        wait_until(lambda: not alive([worker]) and not Path(folder.strip()).exists(), seconds=20)
