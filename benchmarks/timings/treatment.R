# Times riskRegression's doubly robust effect with its working models, and prints the seconds, the
# difference in risk and its standard error.
suppressMessages({
  library(survival)
  library(prodlim)
  library(riskRegression)
})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
data$male <- factor(data$male)
used <- system.time({
  outcome <- CSC(Hist(time, cause) ~ male + age, data, ties = "breslow")
  treatment <- glm(male ~ age, binomial, data)
  censoring <- coxph(Surv(time, cause == 0) ~ 1, data, x = TRUE, y = TRUE)
  effect <- ate(
    outcome, treatment = treatment, censor = censoring, data = data,
    times = as.numeric(arguments[2]), cause = 1, estimator = "AIPTW", verbose = FALSE
  )
})
seconds <- used[["user.self"]] + used[["sys.self"]]
cat("\n", seconds, format(c(effect$diffRisk$estimate, effect$diffRisk$se), digits = 10), "\n")
