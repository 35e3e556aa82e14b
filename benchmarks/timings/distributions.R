# Times survreg's log-normal fit or flexsurv's generalised gamma, and prints seconds and log-likelihood.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
formula <- Surv(time, event) ~ x0 + x1 + x2 + x3 + x4
if (arguments[2] == "lognormal") {
  survreg(formula, data, dist = "lognormal")
  used <- system.time(fit <- survreg(formula, data, dist = "lognormal"))
} else {
  suppressMessages(library(flexsurv))
  used <- system.time(fit <- flexsurvreg(formula, data = data, dist = "gengamma"))
}
cat("\n", used[["user.self"]] + used[["sys.self"]], format(as.numeric(logLik(fit)), digits = 12), "\n")
