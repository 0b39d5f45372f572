"""The R package SpatialExtremes, run beside ours where it is installed."""

import functools
import os
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.measure import Row, measure

_SCRIPT = """
suppressMessages(library(SpatialExtremes))
for (name in commandArgs(TRUE)) assign(name, unname(as.matrix(read.table(name))))
set.seed(1)
seconds <- Inf
for (turn in 1:{repeats}) seconds <- min(seconds, system.time(found <- {{{work}}})[["elapsed"]])
cat("\\n", sprintf("%.12g", c(seconds, found)))
"""


def _rscript(*arguments, folder=None):
    alone = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = ["Rscript", *arguments]
    return subprocess.run(command, cwd=folder, env=alone, capture_output=True, text=True)


@functools.cache
def version():
    """None where R or the package is missing."""
    if shutil.which("Rscript") is None:
        return None
    ran = _rscript("-e", 'cat(packageDescription("SpatialExtremes")$Version)')
    return ran.stdout.strip() if ran.returncode == 0 else None


def beside(row, work, note, repeats=1, per=1, **matrices):
    """`row`, and then the same work in R, which takes the place of the row's guide.

    `work` is R code that sees the `matrices` and ends in one number, for which `note` has a place.
    R times it, so R's start and its reading of the matrices do not count.
    """
    if version() is None:
        yield row
        return
    yield replace(row, guide="")
    with tempfile.TemporaryDirectory() as folder:
        for name, matrix in matrices.items():
            np.savetxt(Path(folder, name), matrix)
        Path(folder, "work.R").write_text(_SCRIPT.format(repeats=repeats, work=work))
        theirs = measure(lambda: _rscript("work.R", *matrices, folder=folder), own=False)
    name, ran = f"SpatialExtremes {version()}", theirs.result
    if ran.returncode:
        complaint = " ".join(ran.stderr.split())[:200].replace("|", "/")
        yield Row("the same", row.ours, None, name, note=f"R failed: {complaint}", guide=row.guide)
        return
    seconds, found = map(float, ran.stdout.split()[-2:])
    yield Row(
        "the same", row.ours, replace(theirs, seconds=seconds / per), name, "", note.format(found)
    )
