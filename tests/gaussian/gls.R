# Writes gls.json: normal maximum likelihood by nlme, on the pigs of gee3.datasets.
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
fitted_by <- function(data, correlation, weights = varExp(form = ~week)) {
  fit <- gls(weight ~ week + start_weight, data, correlation, weights, method = "ML", control = tight)
  parts <- fit$modelStruct
  natural <- function(part) if (is.null(part)) NULL else unname(coef(part, unconstrained = FALSE))
  list(
    mean = unname(coef(fit)), scale = I(2 * c(log(fit$sigma), natural(parts$varStruct))),
    corr = I(c(numeric(), natural(parts$corStruct)))
  )
}
cases <- list(
  independence = fitted_by(gaps, NULL),
  exchangeable = fitted_by(gaps, corCompSymm(form = ~ 1 | pig)),
  precision = fitted_by(gaps, corCompSymm(form = ~ 1 | pig), varFixed(~ I(1 / share))),
  ar1 = fitted_by(gaps, corAR1(0.5, form = ~ week | pig)),
  continuous = fitted_by(gaps, corCAR1(0.5, form = ~ day | pig)),
  held = fitted_by(gaps, corCAR1(0.7, form = ~ week | pig, fixed = TRUE)),
  ar2 = fitted_by(gaps, corARMA(c(0.5, 0.1), form = ~ week | pig, p = 2)),
  unstructured = fitted_by(later, corSymm(form = ~ I(week - 4) | pig))
)
cases$held$corr <- I(numeric())
cases$ar2$corr <- unname(ARMAacf(ar = cases$ar2$corr, lag.max = 2)[-1])

# gls has no nested structure, but two random intercepts give the same likelihood.
mixed <- lme(
  weight ~ week + start_weight, gaps, ~ 1 | litter / pig, method = "ML",
  control = lmeControl(niterEM = 200)
)
parts <- c(sapply(pdMatrix(mixed$modelStruct$reStruct), c)[c("litter", "pig")], 1) * mixed$sigma^2
cases$nested <- list(
  mean = unname(fixef(mixed)), scale = I(log(sum(parts))), corr = unname(parts[1:2] / sum(parts))
)
jsonlite::write_json(cases, "gls.json", digits = 10, pretty = TRUE)
