# Runs geepack's geese on the cases that benchmarks/stress.py wrote to a folder.

library(geepack)
folder <- commandArgs(trailingOnly = TRUE)[1]
cases <- read.csv(file.path(folder, "cases.csv"))
rows <- read.csv(file.path(folder, "rows.csv"))
rows <- split(rows, rows$case)

correlation_matrix <- function(structure, rho, times) {
  lags <- abs(outer(times, times, "-"))
  if (structure == "exchangeable") return(rho^pmin(lags, 1))
  if (structure == "ar1") return(rho^lags)
  half <- diag(length(times)) / 2
  if (structure == "unstructured") half[lower.tri(half)] <- rho
  half + t(half)
}

is_valid <- function(case, data) {
  family <- get(case$family)(link = case$link)
  scale_formula <- as.formula(case$scale_formula)
  fit <- geese(y ~ x + arm, scale_formula, id = id, waves = t, data = data, family = family,
               corstr = case$structure, sca.link = "log", cor.link = case$corr_link, maxit = 60)
  mu <- family$linkinv(drop(model.matrix(~ x + arm, data) %*% fit$beta))
  rho <- if (case$corr_link == "fisherz") tanh(fit$alpha / 2) else fit$alpha
  least <- sapply(unique(split(data$t, data$id)), function(times) {
    min(eigen(correlation_matrix(case$structure, rho, times), only.values = TRUE)$values)
  })
  inside <- if (case$family == "binomial") min(mu, 1 - mu) > 1e-8 else
    case$family == "gaussian" || min(mu) > 1e-8
  fit$error == 0 && inside && min(least) > 1e-8 && all(is.finite(c(fit$vbeta, fit$gamma)))
}

# Each fit has a process of its own, because geese can crash or never return.
cases$valid <- sapply(seq_len(nrow(cases)), function(k) {
  data <- rows[[as.character(cases$case[k])]]
  job <- parallel::mcparallel(suppressWarnings(is_valid(cases[k, ], data)), silent = TRUE)
  answer <- suppressWarnings(parallel::mccollect(job, wait = FALSE, timeout = 3))
  if (is.null(answer)) {
    tools::pskill(job$pid, tools::SIGKILL)
    suppressWarnings(parallel::mccollect(job))
  }
  isTRUE(answer[[1]])
})
write.csv(cases[c("case", "valid")], file.path(folder, "valid.csv"), row.names = FALSE)
