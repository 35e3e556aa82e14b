# Times msm on cav, with standard errors. Arguments: data file and right-hand side.
# Prints the median seconds of three runs, and the log-likelihood.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(msm))
visits <- read.csv(arguments[1])
allowed <- matrix(0, 4, 4)
allowed[rbind(c(1, 2), c(1, 4), c(2, 1), c(2, 3), c(2, 4), c(3, 2), c(3, 4))] <- 0.2
terms <- if (arguments[2] != "1") as.formula(paste("~", arguments[2]))
job <- function() {
  msm(
    state ~ years, subject = PTNUM, data = visits, qmatrix = allowed, gen.inits = TRUE,
    deathexact = 4, covariates = terms, control = list(fnscale = 4000, maxit = 1000)
  )
}
seconds <- replicate(3, system.time(fit <<- job())[["elapsed"]])
cat("\n", sprintf("%.12g", c(median(seconds), -fit$minus2loglik / 2)), "\n")
