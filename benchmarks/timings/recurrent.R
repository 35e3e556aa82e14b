# Times frailtypack's joint model with Weibull baselines, and prints seconds and theta.
suppressMessages(library(frailtypack))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
options <- list(
  Surv(start, stop, event) ~ cluster(id) + x0 + x1 + x2 + x3 + terminal(death),
  formula.terminalEvent = ~ x0 + x1 + x2 + x3,
  data = data, recurrentAG = TRUE, hazard = "Weibull", print.times = FALSE
)
if (arguments[2] == "None") options$Alpha <- "None"
seconds <- system.time(fit <- do.call(frailtyPenal, options))[["elapsed"]]
cat("\n", seconds, fit$theta, "\n")
