"""Sets up a process for training, and finds out what its devices can do."""

import ctypes
import gc
import logging
import platform
from pathlib import Path

import torch
from torch import Tensor

from lrbench_tune.importing import collector_paused

PRECISIONS = {"float32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_INSTRUCTIONS = {"bfloat16": {"avx512_bf16", "amx_bf16", "bf16"}, "float16": {"avx512_fp16", "amx_fp16", "asimdhp"}}

logger = logging.getLogger("lrbench_tune")


def prepare_process(threads: int, gpus: float = 0) -> torch.device:
    """Tune this process's threads, allocator and garbage collector for training, and return the device to use."""
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)  # dead units' momentum decays into denormals, which CPUs handle slowly
    if platform.libc_ver()[0] == "glibc":
        # By default the activations go back to the system after every step, and are paged in again.
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 256 << 20)
    with collector_paused():
        torch.optim.SGD([torch.zeros(1)])  # the first optimizer imports torch's compiler
        gc.freeze()  # the libraries' objects need never be searched for garbage
    return (gpus and accelerator()) or torch.device("cpu")


def accelerator() -> torch.device | None:
    """Return the CUDA or Apple GPU, or None if there is neither."""
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("mps") if torch.backends.mps.is_available() else None


def upcast(tensor: Tensor) -> Tensor:
    """Convert to float64 for accurate sums, or to float32 on Apple's GPUs, which have no float64."""
    return tensor.float() if tensor.is_mps else tensor.double()


def warn_if_emulated(precision: str, device: torch.device, description: Path = Path("/proc/cpuinfo")) -> None:
    """Warn if the device is a CPU that has no instructions for this precision."""
    is_known = device.type == "cpu" and precision in _INSTRUCTIONS and description.exists()
    if is_known and _INSTRUCTIONS[precision].isdisjoint(description.read_text().split()):
        logger.warning("This CPU has no %s instructions, so float32 would train several times faster.", precision)
