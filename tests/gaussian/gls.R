# Writes gls.json: maximum likelihood and REML by nlme, on the pigs of gee3.datasets.
# Run from this folder: Rscript gls.R
library(nlme)
pigs <- read.csv("../../gee3/datasets/pigs.csv")
pigs$row <- seq_len(nrow(pigs)) - 1
pigs$day <- pigs$week + 0.3 * sin(pigs$row)
pigs$share <- 1 + pigs$row %% 3
gaps <- pigs[pigs$row %% 7 != 3, ]
later <- pigs[pigs$week %in% 5:8 & pigs$row %% 11 != 5, ]
tight <- glsControl(msMaxIter = 500, apVar = FALSE)

# The log variance is `intercept + slope * week` under varExp, which models the deviation.
fitted_with <- function(method, data, correlation, weights = varExp(form = ~week)) {
  fit <- gls(weight ~ week + start_weight, data, correlation, weights, method = method, control = tight)
  parts <- fit$modelStruct
  natural <- function(part) if (is.null(part)) NULL else unname(coef(part, unconstrained = FALSE))
  list(
    mean = unname(coef(fit)), scale = I(2 * c(log(fit$sigma), natural(parts$varStruct))),
    corr = I(c(numeric(), natural(parts$corStruct)))
  )
}

# gls has no nested structure, but two random intercepts give the same likelihood.
two_levels <- function(method, data) {
  control <- lmeControl(niterEM = 200, msMaxIter = 500, apVar = FALSE)
  fit <- lme(weight ~ week + start_weight, data, ~ 1 | litter / pig, method = method, control = control)
  parts <- c(sapply(pdMatrix(fit$modelStruct$reStruct), c)[c("litter", "pig")], 1) * fit$sigma^2
  list(
    mean = unname(fixef(fit)), scale = I(log(sum(parts))), corr = unname(parts[1:2] / sum(parts))
  )
}

# One large litter and no variance between litters, so that lme ends at that boundary.
flat <- gaps
flat$litter <- pmax(flat$litter, 8)
flat$weight <- flat$weight - ave(resid(lm(weight ~ week + start_weight, flat)), flat$litter)

all_cases <- function(method) {
  fitted_by <- function(...) fitted_with(method, ...)
  cases <- list(
    independence = fitted_by(gaps, NULL),
    exchangeable = fitted_by(gaps, corCompSymm(form = ~ 1 | pig)),
    precision = fitted_by(gaps, corCompSymm(form = ~ 1 | pig), varFixed(~ I(1 / share))),
    ar1 = fitted_by(gaps, corAR1(0.5, form = ~ week | pig)),
    continuous = fitted_by(gaps, corCAR1(0.5, form = ~ day | pig)),
    held = fitted_by(gaps, corCAR1(0.7, form = ~ week | pig, fixed = TRUE)),
    ar2 = fitted_by(gaps, corARMA(c(0.5, 0.1), form = ~ week | pig, p = 2)),
    unstructured = fitted_by(later, corSymm(form = ~ I(week - 4) | pig)),
    nested = two_levels(method, gaps),
    boundary = two_levels(method, flat)
  )
  cases$held$corr <- I(numeric())
  cases$ar2$corr <- unname(ARMAacf(ar = cases$ar2$corr, lag.max = 2)[-1])
  cases
}
cases <- list(gaussian = all_cases("ML"), reml = all_cases("REML"))
jsonlite::write_json(cases, "gls.json", digits = 10, pretty = TRUE)
