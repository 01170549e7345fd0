"""Fits a model to a table in R, and brings back its time and some numbers."""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from cases import Floats

SCRIPT = """
suppressMessages({{library(mgcv); library(lme4)}})
rows <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
{setup}
times <- c()
for (threads in {threads}) times <- c(times, system.time(model <- {fit})[["elapsed"]])
writeBin(as.numeric(c(min(times), {answer})), commandArgs(TRUE)[2])
"""


def in_r(frame: Any, fit: str, answer: str = "NULL", setup: str = "") -> tuple[float, Floats]:
    """The code sees the frame as `rows`. A fit that uses `threads` gets the better of 1 and 2."""
    code = SCRIPT.format(
        setup=setup, fit=fit, answer=answer, threads="1:2" if "threads" in fit else 1
    )
    with tempfile.TemporaryDirectory() as folder:
        script, rows, found = (Path(folder, name) for name in ("fit.R", "rows.csv", "found"))
        script.write_text(code)
        frame.to_csv(rows, index=False)
        # OpenBLAS's threads hinder bam's own, and on small products they only spin.
        settings = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(["Rscript", script, rows, found], check=True, env=settings)
        numbers = np.fromfile(found)
    return float(numbers[0]), numbers[1:]
