"""A small survey, its undisturbed run, and the means to disturb another at a chosen moment."""

import contextlib
import functools
import os
import re
import signal
import sys
import tempfile
from pathlib import Path

CHUNKS, CHUNK_SIZE = 9, 96  # cells; no less than the halo, or chunks would be larger


@functools.cache
def _survey():
    import canopyslope as cs
    from canopyslope.cli.app import main

    home = tempfile.TemporaryDirectory(prefix="canopyslope-test-")
    folder, forest = Path(home.name), cs.synthetic.forest(200, 1.0, roughness=0.1)
    cs.to_cog(forest.dtm, folder / "dtm.tif")
    cs.to_cog(forest.dsm, folder / "dsm.tif")
    assert main([*command(folder / "undisturbed", inputs=folder), "--workers", "1", "--quiet"]) == 0
    return home


def survey_folder():
    return Path(_survey().name)


def command(output, *more, inputs=None):
    inputs = inputs or survey_folder()
    sources = ["--dtm", f"{inputs}/dtm.tif", "--dsm", f"{inputs}/dsm.tif"]
    making = ["--layers", "chm,dv_sphere,crown_id", "--format", "zarr", "--format", "cog"]
    return ["run", *sources, *making, "--chunk-size", str(CHUNK_SIZE), "-o", str(output), *more]


def contents(folder):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def assert_undisturbed(folder, apart_from=()):
    """The same files as after the undisturbed run, byte for byte, and nothing else."""
    found, expected = contents(folder), contents(survey_folder() / "undisturbed")
    assert sorted(found) == sorted(expected)
    differing = [name for name in expected if found[name] != expected[name] and name not in apart_from]
    assert not differing, differing


def disturb(fault, moment, count=1):
    """Brings about the fault in this process, when a file operation matches `moment` for the count-th time."""
    countdown = iter(range(count - 1, -1, -1))

    def watch(event, arguments):
        if event in ("os.rename", "os.remove", "shutil.rmtree"):
            path = arguments[event == "os.rename"]
            if re.search(moment, f"{event} {path}") and next(countdown, None) == 0:
                bring_about()

    def bring_about():
        if fault == "full disk":
            import resource

            resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
        else:
            os.kill(os.getpid(), getattr(signal, fault))

    sys.addaudithook(watch)


@contextlib.contextmanager
def disturbed_process(arguments, fault, moment, count=1):
    import subprocess

    line = [sys.executable, __file__, fault, moment, str(count), *arguments]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


if __name__ == "__main__":
    from canopyslope.cli.app import main

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background inherits "ignore"
    disturb(sys.argv[1], sys.argv[2], int(sys.argv[3]))
    sys.exit(main(sys.argv[4:]))
