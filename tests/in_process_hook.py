"""The real hook in the test's own process, which spares a script's start."""

import importlib
import json
import os
import sys
from collections import OrderedDict
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp

import pytest
import torch

from lrbench_tune.scripts.launch import injection
from lrbench_tune.scripts.rates.answering import Answerer
from lrbench_tune.scripts.trace import Trace

_WRAPPED = {
    torch: ("load",),
    torch.amp.GradScaler: ("update", "scale"),
    torch.autograd: ("backward",),
    torch.nn.Module: ("load_state_dict", "eval"),
    torch.optim.Optimizer: ("add_param_group", "state_dict", "load_state_dict"),
}


@contextmanager
def hooked(course, answerer=Answerer, **settings):
    """As one process of a script. Afterwards torch is as it was, and the trace has been read."""
    folder = Path(mkdtemp(dir=".")).absolute()
    injection.hooked_environment({"PATH": ""}, folder, course, injection.HookSettings(**settings))
    trace, answerer = Trace(folder), answerer(folder, course)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(injection._HOOK)
        for name in ("_global_optimizer_pre_hooks", "_global_optimizer_post_hooks"):
            patch.setattr(sys.modules["torch.optim.optimizer"], name, OrderedDict())
        for owner, names in _WRAPPED.items():
            for name in names:
                patch.setattr(owner, name, getattr(owner, name))
        gauge = importlib.import_module("_lrbench_loops.gauge")
        whole_stack = gauge.running_frames
        patch.setattr(gauge, "running_frames", lambda: _beneath_the_test(whole_stack()))
        writer = importlib.import_module("_lrbench_tools").TraceWriter(folder, None, os.uname().nodename)
        writer.flush = lambda: (trace.read(), answerer.answer(trace))  # the hook flushes just before it waits
        found = json.loads((folder / "settings.json").read_text())
        optimizers = importlib.import_module("_lrbench_optimizers").Optimizers(writer, folder, found)
        for part in (optimizers, optimizers.measuring):
            part.actions()["torch"](torch)
        yield trace
    trace.read()


def _beneath_the_test(frames):
    """Those of a script that runpy runs, without pytest's own loops."""
    start = next((index for index, frame in enumerate(frames) if frame.f_code.co_name == "run_path"), 0)
    return [frame for frame in frames[start:] if frame.f_code.co_filename != __file__]
