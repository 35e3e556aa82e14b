# Times SemiCompRisksFreq's lasso path, and prints the seconds and each penalty's estimates.
suppressMessages(library(SemiCompRisksFreq))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
penalties <- as.numeric(arguments[-1])
terms <- paste(grep("^x", names(data), value = TRUE), collapse = " + ")
formula <- Formula::as.Formula(paste("Y1 + d1 | Y2 + d2 ~", terms, "|", terms, "|", terms))
seconds <- system.time(
  fit <- FreqID_HReg_Rpath(formula, data, hazard = "weibull", model = "semi-markov",
                           penalty = "lasso", a = 3.7, lambda_path = penalties, penalty_fusedcoef = "none")
)[["elapsed"]]
cat("\n", seconds, format(t(as.matrix(fit$ests)), digits = 10), "\n")
