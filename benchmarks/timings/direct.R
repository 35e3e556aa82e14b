# Times mets' Fine-Gray fit or survival's pseudo-values, and prints the seconds and the numbers.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
if (arguments[2] == "fine-gray") {
  suppressMessages(library(mets))
  used <- system.time(
    fit <- cifreg(Event(time, cause) ~ x0 + x1 + x2 + x3 + x4, data, cause = 1, propodds = NULL)
  )
  numbers <- c(fit$coef, fit$se.coef)
} else {
  used <- system.time({
    curves <- survfit(Surv(time, factor(cause)) ~ 1, data, se.fit = FALSE)
    values <- pseudo(curves, times = as.numeric(arguments[-(1:2)]))
  })
  # The array is by subject, time and state, and the second state is the first cause.
  numbers <- values[, , 2]
}
cat("\n", used[["user.self"]] + used[["sys.self"]], format(numbers, digits = 10), "\n")
