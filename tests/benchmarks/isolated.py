"""Run one measurement in a process of its own, under a timeout and a memory cap. Needs Linux."""

import ctypes
import gc
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def megabytes(field, process="self"):
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), 0.0)


def reset_peak():
    """Make the peak of memory start from what is in use now, and return that."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")


def measure(script, task, timeout, memory, **environment):
    """What ``script --child task`` prints last, as JSON, or a dict that says why it did not finish."""
    command = [sys.executable, script, "--child", json.dumps(task)]
    with tempfile.TemporaryFile("w+") as out:
        child = subprocess.Popen(command, stdout=out, stderr=out, env=os.environ | environment, start_new_session=True)
        start = time.monotonic()
        # The child has a session of its own, so it would outlive whatever ends this process.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
        try:
            while child.poll() is None:
                late, large = time.monotonic() - start > timeout, megabytes("VmRSS", child.pid) > memory * 1024
                if late or large:
                    return {"failed": f"over {timeout:g} s" if late else f"over {memory:g} GB"}
                time.sleep(0.2)
        finally:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)
                child.wait()
        out.seek(0)
        lines = out.read().splitlines() or [""]
    return {"failed": lines[-1][:100]} if child.returncode else json.loads([s for s in lines if s.startswith("{")][-1])


def take_turns(script, task, kernels, ours):
    """Each tool's measurement in its median round. One that fails gets no further turn.

    ``kernels`` maps each tool to the form that it runs on. The tools in ``ours`` must repeat their bits.
    """
    rounds, limits = {tool: [] for tool in kernels}, (task["timeout"], task["memory"])
    for _ in range(task["rounds"]):
        for tool, found in rounds.items():
            if not (found and "failed" in found[-1]):
                found.append(measure(script, task | {"tool": tool}, *limits, STATSMODELS_HDFE_KERNELS=kernels[tool]))
    for tool, found in rounds.items():
        ranked = [] if "failed" in found[-1] else sorted(found, key=lambda own: own["seconds"])
        if tool in ours and any(own["answer"] != found[0]["answer"] for own in ranked):
            yield tool, {"failed": "the bits differ between rounds"}
        else:
            yield tool, ranked[len(ranked) // 2] if ranked else found[-1]
