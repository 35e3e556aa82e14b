# Times mets' marginal mean or its Ghosh-Lin fit, and prints the seconds, estimates and errors.
suppressMessages(library(mets))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
if (arguments[2] == "ghosh_lin") {
  data$status <- data$event + 2 * data$death
  seconds <- system.time(
    fit <- recreg(Event(start, stop, status) ~ x + z + cluster(id), data,
                  cause = 1, death.code = 2, cens.code = 0)
  )[["elapsed"]]
  numbers <- c(fit$coef, fit$se.coef)
} else {
  seconds <- system.time({
    events <- phreg(Surv(start, stop, event) ~ cluster(id), data)
    deaths <- phreg(Surv(start, stop, death) ~ cluster(id), data)
    fit <- recurrentMarginal(events, deaths)
  })[["elapsed"]]
  at <- findInterval(as.numeric(arguments[-(1:2)]), fit$times)
  numbers <- c(fit$mu[at], fit$se.mu[at])
}
cat("\n", seconds, format(numbers, digits = 12), "\n")
