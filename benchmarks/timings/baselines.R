# Times the R packages for Cox and penalised baselines, from the data frame to standard errors.
# Arguments: data file, repeats and job. Prints the median seconds, and the estimate of the first
# covariate in h1 with its error.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
cohort <- read.csv(arguments[1])
terms <- setdiff(names(cohort), c("L", "Y1", "d1", "Y2", "d2"))
cohort$id <- seq_len(nrow(cohort))
cohort$first <- cohort$d2 * (1 - cohort$d1)
ill <- subset(transform(cohort, stay = Y2 - Y1), d1 == 1)
with_terms <- function(response, more = NULL) reformulate(c(more, terms), response)

# A row for each subject and transition, and each covariate once for each transition.
stacked <- rbind(
  data.frame(id = cohort$id, k = 1, start = cohort$L, stop = cohort$Y1, event = cohort$d1),
  data.frame(id = cohort$id, k = 2, start = cohort$L, stop = cohort$Y1, event = cohort$first),
  data.frame(id = ill$id, k = 3, start = 0, stop = ill$stay, event = ill$d2)
)
for (k in 1:3) for (term in terms) {
  stacked[[paste0(term, k)]] <- cohort[[term]][stacked$id] * (stacked$k == k)
}
wide <- c(outer(terms, 1:3, paste0), "strata(k)")

job <- switch(arguments[3],
  coxph = function() {
    fits <- list(
      coxph(with_terms("Surv(L, Y1, d1)"), cohort),
      coxph(with_terms("Surv(L, Y1, first)"), cohort),
      coxph(with_terms("Surv(stay, d2)"), ill)
    )
    c(coef(fits[[1]])[1], sqrt(vcov(fits[[1]])[1, 1]))
  },
  frailty = function() {
    formula <- reformulate(c(wide, "frailty(id)"), "Surv(start, stop, event)")
    fit <- coxph(formula, stacked, ties = "breslow")
    c(coef(fit)[1], sqrt(fit$var[1, 1]))
  },
  frailtyEM = function() {
    formula <- reformulate(c(wide, "cluster(id)"), "Surv(start, stop, event)")
    control <- frailtyEM::emfrail_control(lik_ci = FALSE, ca_test = FALSE)
    fit <- frailtyEM::emfrail(formula, stacked, control = control)
    c(coef(fit)[1], sqrt(fit$var_adj[1, 1]))
  },
  survPen = function() {
    library(survPen)
    fits <- list(
      survPen(with_terms(NULL, "smf(Y1, df = 10)"), cohort, t0 = L, t1 = Y1, event = d1),
      survPen(with_terms(NULL, "smf(Y1, df = 10)"), cohort, t0 = L, t1 = Y1, event = first),
      survPen(with_terms(NULL, "smf(stay, df = 10)"), ill, t1 = stay, event = d2)
    )
    j <- match(terms[1], names(fits[[1]]$coefficients))
    c(fits[[1]]$coefficients[j], sqrt(fits[[1]]$Vp[j, j]))
  }
)

seconds <- numeric(as.integer(arguments[2]))
for (j in seq_along(seconds)) seconds[j] <- system.time(result <- job())[["elapsed"]]
cat("\n", sprintf("%.6f", c(median(seconds), result)), "\n")
