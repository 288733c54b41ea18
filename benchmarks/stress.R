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
  design <- model.matrix(~ x + arm, data)
  eta <- drop(design %*% fit$beta)
  mu <- family$linkinv(eta)
  if (fit$error != 0 || !family$validmu(mu) || !all(is.finite(fit$vbeta))) return(FALSE)
  sd <- sqrt(family$variance(mu) * exp(drop(model.matrix(scale_formula, data) %*% fit$gamma)))
  rho <- if (case$corr_link == "fisherz") tanh(fit$alpha / 2) else fit$alpha
  stack <- cbind(design * family$mu.eta(eta), data$y - mu) / sd
  sums <- 0
  for (at in split(seq_along(mu), data$id)) {
    working <- correlation_matrix(case$structure, rho, data$t[at])
    if (min(eigen(working, only.values = TRUE)$values) < 1e-8) return(FALSE)
    sums <- sums + crossprod(stack[at, , drop = FALSE], solve(working, stack[at, , drop = FALSE]))
  }
  # geese also reports success where it halts at the edge of the range, far from any root.
  # At a root, one more step is a small part of a standard error.
  sqrt(sum(sums[1:3, 4] * solve(sums[1:3, 1:3], sums[1:3, 4]))) < 0.02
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
