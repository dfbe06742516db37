"""A real schema registry, Apicurio, in a Java process on loopback."""

import subprocess
import tarfile
import time
import urllib.request
from contextlib import contextmanager
from types import SimpleNamespace

from tests.broker.local import LIGHT_JVM, fetched, free_port

ARTIFACT = "io.apicurio:apicurio-registry-app:2.3.1.Final:tar.gz:all"


def _unpack(folder):
    (archive,) = folder.glob("*.tar.gz")
    with tarfile.open(archive) as opened:
        opened.extractall(folder, filter="data")
    archive.unlink()


def registry_jar():
    folder = fetched("apicurio-2.3.1", ["dependency:copy", f"-Dartifact={ARTIFACT}"], _unpack)
    (jar,) = folder.glob("*runner.jar")
    return jar


@contextmanager
def apicurio(log):
    """Raises NoBroker if Java or Maven is missing."""
    jar, port = registry_jar(), free_port()
    url = f"http://127.0.0.1:{port}/apis/ccompat/v6"
    command = ["java", "-Xmx256m", *LIGHT_JVM, "-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    with log.open("w") as output:
        process = subprocess.Popen([*command, "-jar", jar], cwd=log.parent, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 180
        while not _answers(url):
            assert process.poll() is None, log.read_text()[-3000:]
            assert time.monotonic() < deadline, log.read_text()[-3000:]
            time.sleep(0.3)
        yield SimpleNamespace(url=url)
    finally:
        process.kill()
        process.wait()


def _answers(url):
    try:
        with urllib.request.urlopen(f"{url}/subjects", timeout=30):
            return True
    except OSError:
        return False
