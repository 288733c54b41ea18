# Writes emmeans.json: marginal means and contrasts from R's emmeans, on fits by geepack.
# Run from the repository's root: Rscript tests/reporting/emmeans.R

suppressMessages({library(geepack); library(emmeans); library(jsonlite)})

read <- function(name) read.csv(file.path("gee3", "datasets", paste0(name, ".csv")))
tight <- geese.control(epsilon = 1e-12, maxit = 200)

# The last two columns are the interval, whose names depend on the degrees of freedom.
means <- function(grid, ...) {
  link <- summary(grid, type = "link", infer = c(TRUE, FALSE), ...)
  response <- summary(grid, type = "response", infer = c(TRUE, FALSE), ...)
  last <- ncol(link)
  list(
    levels = lapply(link[seq_len(last - 5)], as.character),
    linear = link[[last - 4]], linear_std_error = link$SE,
    linear_low = link[[last - 1]], linear_high = link[[last]],
    estimate = response[[last - 4]], std_error = response$SE,
    conf_low = pmin(response[[last - 1]], response[[last]]),
    conf_high = pmax(response[[last - 1]], response[[last]])
  )
}

contrasts <- function(grid, method = "pairwise", by = NULL, ...) {
  compared <- contrast(grid, method, by = by)
  intervals <- summary(compared, infer = c(TRUE, FALSE), ...)
  tests <- summary(compared, infer = c(FALSE, TRUE), ...)
  last <- ncol(intervals)
  list(
    estimate = intervals[[last - 4]],
    conf_low = intervals[[last - 1]], conf_high = intervals[[last]],
    statistic = tests[[ncol(tests) - 1]], pvalue = tests$p.value
  )
}

# Some rows are left out, so that equal and proportional weights differ.
pigs <- subset(read("pigs"), pig %% 5 != 0 & !(copper == 35 & pig %% 3 == 0))
growth <- geeglm(
  weight ~ factor(copper) * factor(vitamin_e) + poly(week, 2) + log(start_weight),
  id = pig, data = pigs, corstr = "exchangeable", control = tight
)
residual_df <- length(unique(pigs$pig)) - length(coef(growth))
grid <- function(fit, ..., df = Inf) {
  update(suppressMessages(emmeans(fit, ..., vcov.method = "vbeta")), df = df)
}
copper <- grid(growth, "copper")
copper_t <- grid(growth, "copper", df = residual_df)
diets <- grid(growth, c("vitamin_e", "copper"), at = list(week = 12))

epilepsy <- read("epilepsy")
seizures <- geeglm(
  seizures ~ treatment * factor(visit) + age + offset(log_base),
  id = patient, data = epilepsy, family = poisson, corstr = "exchangeable", control = tight
)
visits <- grid(seizures, "visit")

wheeze <- read("wheeze")
wheezing <- geeglm(
  wheeze ~ age * mother_smokes,
  id = child, data = wheeze, family = binomial, corstr = "exchangeable", control = tight
)
ages <- grid(wheezing, "age", at = list(age = c(7, 8.5, 10)))

inverse <- geeglm(
  weight ~ factor(copper) + week,
  id = pig, data = pigs, family = Gamma, corstr = "independence", control = tight
)

values <- list(
  versions = list(
    R = as.character(getRversion()), emmeans = as.character(packageVersion("emmeans")),
    geepack = as.character(packageVersion("geepack"))
  ),
  means = list(
    copper = means(copper),
    copper_t = means(copper_t, level = 0.9),
    proportional = means(grid(growth, "copper", weights = "proportional")),
    some_levels = means(grid(growth, "copper", at = list(vitamin_e = c(0, 200), week = c(2, 9)))),
    diets = means(diets),
    visits = means(visits),
    unit_exposure = means(grid(seizures, "treatment", offset = 0)),
    ages = means(ages),
    inverse_link = means(grid(inverse, "copper"))
  ),
  contrasts = list(
    tukey = contrasts(copper),
    tukey_t = contrasts(copper_t),
    sidak = contrasts(copper_t, adjust = "sidak"),
    bonferroni = contrasts(copper_t, adjust = "bonferroni"),
    holm = contrasts(visits, adjust = "holm"),
    none = contrasts(visits, adjust = "none"),
    nine_means = contrasts(diets),
    within = contrasts(diets, by = "copper"),
    reference = contrasts(visits, "trt.vs.ctrl", adjust = "sidak"),
    consecutive = contrasts(visits, "consec", adjust = "sidak"),
    custom = contrasts(visits, list(trend = c(-3, -1, 1, 3)), adjust = "none"),
    odds_ratios = contrasts(ages, type = "response"),
    risk_differences = contrasts(regrid(ages))
  )
)
write_json(values, "tests/reporting/emmeans.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
