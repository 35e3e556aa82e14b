# Times SmoothHazard's Weibull illness-death fit, from formula to standard errors.
# Arguments: data file and repeats. Prints the median seconds and the log-likelihood.
suppressMessages({
  library(SmoothHazard)
  library(prodlim)
})
arguments <- commandArgs(trailingOnly = TRUE)
cohort <- read.csv(arguments[1])

job <- function() {
  idm(
    formula01 = Hist(time = list(l, r), event = dementia, entry = e) ~ certif + gender,
    formula02 = Hist(time = t, event = death, entry = e) ~ certif + gender,
    formula12 = ~ certif + gender, data = cohort, method = "Weib", conf.int = FALSE
  )
}

fit <- job()
seconds <- replicate(as.integer(arguments[2]), system.time(job())[["elapsed"]])
cat("\n", sprintf("%.6f", c(median(seconds), fit$loglik[2])), "\n")
