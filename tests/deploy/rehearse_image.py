"""`make rehearse-image`: the Dockerfile's own steps and the image's start, with no container engine.

Needs root on Linux. A private mount namespace stands in for the container, and the system's Python for the
base image's. The arguments are the configurations to compile, in place of deploy/image/warm/.
"""

import json
import os
import resource
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from string import Template

from tests.shared import ROOT

INSTALLED, CONTEXT = Path("/opt/stopwise"), Path("/usr/src")
# numba asks llvmlite which CPU this is.
OTHER_CPU = """import llvmlite.binding as llvm
llvm.get_host_cpu_name = lambda: "nehalem"
llvm.get_host_cpu_features = llvm.targets.FeatureMap
"""


def sh(command, **options):
    return subprocess.run(command, shell=True, check=True, **options)


def instructions():
    text = (ROOT / "deploy/Dockerfile").read_text().replace("\\\n", "")
    return [line.split(" ", 1) for line in text.splitlines() if line and not line.startswith("#")]


def build(tools, configs):
    """Returns the image's environment, and the last argument of each other instruction."""
    image, arguments, last = {"PATH": f"{tools}/bin:/usr/bin:/bin"}, {}, {}
    for word, rest in instructions():
        last[word] = rest
        if word in ("ENV", "ARG"):
            pairs = (pair.split("=", 1) for pair in shlex.split(rest))
            (image if word == "ENV" else arguments).update(
                {k: Template(v).substitute(image) for k, v in pairs}
            )
        elif word == "COPY" and not rest.startswith("--from"):
            *sources, target = rest.split()
            subprocess.run(["cp", "-R", *sources, Path(last["WORKDIR"], target)], cwd=ROOT, check=True)
            if configs and (warm := CONTEXT / "image/warm").exists():
                for usual in warm.glob("*.toml"):
                    usual.unlink()
                for number, config in enumerate(configs):
                    shutil.copy(config, warm / f"{number}.toml")
        elif word == "RUN":
            print("RUN", " ".join(rest.split()), flush=True)
            sh(rest, cwd=last["WORKDIR"], env=os.environ | image | arguments)
    return image, last


def start(title, image, last, tmp="rw"):
    """Run the demo as the image's user. Returns its records, and how many kernels came from the cache."""
    user, group = last["USER"].split(":")
    command = [*json.loads(last["ENTRYPOINT"]), "run", "stopwise.toml", "events.jsonl", "--format", "jsonl"]
    script = f"mount -t tmpfs -o {tmp},noexec,size=64m tmpfs /tmp && "
    script += f"exec setpriv --reuid {user} --regid {group} --clear-groups {shlex.join(command)}"
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    environment = image | {"NUMBA_DEBUG_CACHE": "1", "HOME": "/", "PYTHONPATH": str(CONTEXT / "cpu")}
    lines = subprocess.check_output(
        ["unshare", "--mount", "sh", "-c", script], cwd=CONTEXT, env=environment, text=True
    ).splitlines()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    loaded, saved = (sum(f"[cache] data {verb}" in line for line in lines) for verb in ("loaded", "saved"))
    print(f"{title}: {cpu:.1f} CPU s, {time.monotonic() - began:.1f} s; {loaded} loaded, {saved} cached anew")
    return [line for line in lines if line.startswith("{")], loaded, saved


def rehearse(folder, configs):
    for place in (INSTALLED.parent, CONTEXT):
        (folder / place.name).mkdir()
        subprocess.run(["mount", "--bind", folder / place.name, place], check=True)
    tools = folder / "tools"  # the base image's `python` and `pip`
    sh(f"{sys.executable} -m uv venv --quiet --seed --python /usr/bin/python3 {tools}")
    image, last = build(tools, configs)
    sh(f"du -sh {INSTALLED}/kernels; du -sh {INSTALLED}")
    shutil.copy(ROOT / "examples/demo/stopwise.toml", CONTEXT)
    sh(f"{sys.executable} examples/demo/simulate.py > {CONTEXT}/events.jsonl", cwd=ROOT)
    (CONTEXT / "cpu").mkdir()
    (CONTEXT / "cpu/sitecustomize.py").write_text(OTHER_CPU)
    sh(f"mount -o remount,bind,ro {INSTALLED.parent}")

    records, loaded, saved = start("Read-only, on another CPU model", image, last)
    assert any('"rejection"' in record for record in records)
    assert loaded
    assert not saved
    assert start("With no writable /tmp", image, last, tmp="ro") == (records, 0, 0)
    native = {name: value for name, value in image.items() if name != "NUMBA_CPU_NAME"}
    assert start("Without NUMBA_CPU_NAME", native, last)[:2] == (records, 0)


if __name__ == "__main__":
    if os.readlink("/proc/self/ns/mnt") == os.readlink(f"/proc/{os.getppid()}/ns/mnt"):  # noqa: PTH115
        sys.exit("This mounts over /opt, so it needs a namespace of its own: use `make rehearse-image`.")
    with tempfile.TemporaryDirectory() as folder:
        rehearse(Path(folder), sys.argv[1:])
