"""Compiled peers from Debian's packages: SpeexDSP's echo canceller (libspeexdsp1) and BruteFIR (brutefir)."""

import contextlib
import ctypes
import ctypes.util
import os
import shutil
import subprocess
import time

import numpy as np
from harness import require
from workloads import RATE, SCRATCH

_SPEEX_SET_SAMPLING_RATE = 24
_SET_CHILD_SUBREAPER = 36  # of Linux
_FULL_SCALE = 32767


def speex_residual(u: np.ndarray, y: np.ndarray, taps: int, block: int) -> tuple[np.ndarray, float]:
    """What SpeexDSP leaves of `y`, and its processor time. It takes 16-bit samples, and whole blocks."""
    name = ctypes.util.find_library("speexdsp")
    require(name, "SpeexDSP is not installed (libspeexdsp1 on Debian)")
    library, pointer = ctypes.CDLL(name), ctypes.c_void_p
    library.speex_echo_state_init.restype = pointer
    library.speex_echo_cancellation.argtypes = [pointer] * 4
    state = pointer(library.speex_echo_state_init(block, taps))
    library.speex_echo_ctl(state, _SPEEX_SET_SAMPLING_RATE, ctypes.byref(ctypes.c_int(RATE)))
    played, heard = (np.round(_FULL_SCALE * x).astype(np.int16) for x in (u, y))
    left = np.zeros_like(heard)
    first, second, third = (x.ctypes.data for x in (heard, played, left))
    began = time.process_time()
    for at in range(0, len(u) // block * block * heard.itemsize, block * heard.itemsize):
        library.speex_echo_cancellation(state, first + at, second + at, third + at)
    seconds = time.process_time() - began
    library.speex_echo_state_destroy(state)
    return left / _FULL_SCALE, seconds


def brutefir_output(x: np.ndarray, taps: np.ndarray, block: int, bits: int) -> tuple[np.ndarray, float]:
    """`x` through BruteFIR in partitions of `block` taps, and the processor time of its processes, start included."""
    require(shutil.which("brutefir"), "BruteFIR is not installed (brutefir on Debian)")
    x.astype("<f8").tofile(SCRATCH / "in.raw")
    taps.astype("<f8").tofile(SCRATCH / "taps.raw")
    (SCRATCH / "brutefir.conf").write_text(f"""
        float_bits: {bits}; sampling_rate: {RATE}; filter_length: {block},{-(-len(taps) // block)};
        convolver_config: "wisdom{bits}"; lock_memory: false; show_progress: false; overflow_warnings: false;
        modules_path: "/usr/lib/brutefir"; monitor_rate: false; max_dither_table_size: 0; powersave: false;
        coeff 0 {{ filename: "taps.raw"; format: "FLOAT64_LE"; }};
        input 0 {{ device: "file" {{ path: "in.raw"; }}; sample: "FLOAT64_LE"; channels: 1; }};
        output 0 {{ device: "file" {{ path: "out.raw"; }}; sample: "FLOAT64_LE"; channels: 1; dither: false; }};
        filter 0 {{ from_inputs: 0; to_outputs: 0; coeff: 0; }};
    """)
    command, environment = ["brutefir", "-quiet", "-nodefault", "brutefir.conf"], os.environ | {"HOME": str(SCRATCH)}
    ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # it filters in a child that it never waits for
    with (SCRATCH / "brutefir.log").open("w+") as log:
        process = subprocess.Popen(command, cwd=SCRATCH, env=environment, stderr=log, process_group=0)
        seconds, statuses = 0.0, {}
        with contextlib.suppress(ChildProcessError):
            while True:
                pid, statuses[pid], usage = os.wait4(-process.pid, 0)
                seconds += usage.ru_utime + usage.ru_stime
        process.returncode = os.waitstatus_to_exitcode(statuses[process.pid])
        log.seek(0)
        require(process.returncode == 0, f"BruteFIR failed: {log.read()[-500:]}")
    return np.fromfile(SCRATCH / "out.raw", "<f8"), seconds
