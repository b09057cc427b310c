"""A mixed model for repeated measures, against R's mmrm on that package's own two trials."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile

import numpy as np
import pandas as pd

import jaxcausal as jc
from benchmarks.timing import PeerAbsent, Times, first_and_compiled

# It writes the data, and prints its best time with the difference at the last visit, that
# difference's Kenward-Roger standard error, and its degrees of freedom. The linear variant of the
# adjustment is the one that SAS has, and that we have.
PEER = """
library(mmrm)
given <- commandArgs(trailingOnly = TRUE)
data <- get(given[1])
write.csv(data, "study.csv", row.names = FALSE)
model <- as.formula(paste(given[2], "~", given[3], "+ ARMCD * AVISIT + us(AVISIT | USUBJID)"))
work <- function() {
  fit <- mmrm(model, data, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
  last <- c("ARMCDTRT", paste0("ARMCDTRT:AVISIT", tail(levels(data$AVISIT), 1)))
  df_1d(fit, as.numeric(names(coef(fit)) %in% last))
}
seconds <- Inf
for (i in 1:2) seconds <- min(seconds, system.time(found <- work())[["elapsed"]])
cat(format(c(seconds, found$est, found$se, found$df), digits = 12))
"""
ROLES = {"id": "USUBJID", "time": "AVISIT", "arm": "ARMCD", "gaps": "missing"}


def _rscript() -> str:
    """The one that the environment variable RSCRIPT names, or else that on the path."""
    if (found := shutil.which(os.environ.get("RSCRIPT", "Rscript"))) is None:
        raise PeerAbsent("R is not installed, or Rscript is not on the path.")
    if subprocess.run([found, "-e", "library(mmrm)"], capture_output=True).returncode:
        raise PeerAbsent('R lacks the package mmrm. In R, run install.packages("mmrm").')
    return os.path.abspath(found)


def _compared(name: str, outcome: str, covariates: str, control: str) -> Times:
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/peer.R", "w") as script:
            script.write(PEER)
        command = [_rscript(), "peer.R", name, outcome, covariates]
        seconds, *theirs = map(float, subprocess.check_output(command, cwd=folder).split())
        frame = pd.read_csv(f"{folder}/study.csv")
    estimator = jc.MMRM(covariates=f"{covariates} + C(AVISIT)")

    def work() -> list[float]:
        fit = estimator.fit(jc.Panel(frame, outcome=outcome, control=control, **ROLES))
        return [x["difference"] for x in (fit.params, fit.se, fit.df)]

    first, compiled, ours = first_and_compiled(work)
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)  # its optimiser stops sooner than ours
    return Times(seconds, first, compiled)


def fev() -> Times:
    return _compared("fev_data", "FEV1", "RACE + SEX", control="PBO")


def bcva() -> Times:
    return _compared("bcva_data", "BCVA_CHG", "RACE + BCVA_BL", control="CTL")
