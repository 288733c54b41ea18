# Writes frames.json: what model.frame and model.matrix make of formulas, on simulated data with
# gaps. Run from this folder: Rscript frames.R
library(splines)
invisible(Sys.setlocale("LC_COLLATE", "C"))
set.seed(12)
n <- 36
holed <- function(values, count) replace(values, sample(n, count), NA)
d <- data.frame(
  id = rep(1:9, each = 4), t = rep(0:3, 9), y = holed(round(rnorm(n, 5), 2), 2),
  x = holed(round(rnorm(n), 2), 3), z = round(runif(n, 1, 5), 2), k = holed(rpois(n, 3), 2),
  arm = holed(sample(c("a", "b", "c"), n, TRUE), 2), sex = sample(c("f", "m"), n, TRUE),
  ill = holed(runif(n) < 0.5, 3), log.base = round(rnorm(n), 2),
  `dose mg` = sample(c(0, 2.5, 10), n, TRUE), class = sample(1:2, n, TRUE),
  grade = factor(holed(sample(c("low", "mid", "high"), n, TRUE), 1), c("low", "mid", "high")),
  check.names = FALSE
)

formulas <- c(
  # The left side
  "y - z ~ x", "log(y) - log(z) ~ x", "y^2 ~ x", "y - 1 ~ x", "y / z ~ x", "y + z ~ x", "-y ~ x",
  "y * 100 ~ t", "(y - z) / z ~ arm", "y > 5 ~ x", "!ill ~ x", "arm == 'a' ~ z", "1 / y ~ x",
  "y > 5 & z < 3 ~ x", "is.na(y) ~ z", "(y > 5) + (z > 3) ~ t", "k %% 2 ~ z", "k %in% 2:3 ~ z",
  # Terms
  "y ~ 1", "y ~ x - 1", "y ~ -1 + arm", "y ~ 0 + arm + sex", "y ~ x + 0 + 1", "y ~ x - 0",
  "y ~ x + -1", "y ~ arm * sex", "y ~ arm / x", "y ~ arm / sex - 1", "y ~ arm + x %in% arm",
  "y ~ (x + z + sex)^2", "y ~ (x + z + t)^3 - x:z:t", "y ~ x^2", "y ~ (x + z) * (t + sex)",
  "y ~ x:z + z + x", "y ~ sex:x + x", "y ~ x:sex", "y ~ 0 + arm:sex", "y ~ (x + z) / t",
  "y ~ x * z * sex", "y ~ t + x - x", "y ~ (1 + x) * sex", "y ~ x * z - (x + z)", "y ~ x + `x`",
  "y ~ .", "y ~ . - id - grade", "log(y) - z ~ . - arm", "y ~ . + I(z^2) + x:z",
  "y ~ log.base + `dose mg` + class", "y ~ factor(`dose mg`) * log.base", "y ~ grade + ill",
  "y ~ x + offset(log(z))", "y ~ offset(x) + t + offset(-k)", "y ~ offset(z > 3) + t",
  "y ~ z + (x > 0)", "y ~ z * (x > 0)", "y ~ z + t %% 2", "y ~ z * t %/% 2", "y ~ x > 0", "y ~ !ill",
  "y ~ x + # a comment\n z",
  # Operators
  "y ~ I(-x^2)", "y ~ I(2^-t)", "y ~ I(z^t^0.5)", "y ~ I(z**2)", "y ~ I(k^-1 > 0.3)",
  "y ~ I(2 * t %/% 2)", "y ~ I(z / t %in% 0:3)", "y ~ I(3 * k %% 2)", "y ~ I(-k %% 3)",
  "y ~ I(x %% -0.3)", "y ~ I(x %/% 0.1)", "y ~ I(k %/% 2 * 2)", "y ~ I(t^40)", "y ~ I(x^0)",
  "y ~ I((x > 0) + (z > 3))", "y ~ I((x > 0) - ill)", "y ~ I(-ill)", "y ~ I(ill / 2)",
  "y ~ I((x > 0) * (z > 3))", "y ~ 0 + I((x > 0) * (z > 3))", "y ~ t:I((x > 0) * (z > 3))",
  "y ~ I(ill * x)", "y ~ I(x > 0 & z > 3)", "y ~ I(x > 0 | z > 3)", "y ~ I(t & k)",
  "y ~ I(!x > 0)", "y ~ I(!ill & t > 1 | k == 2)", "y ~ I(1 + !ill + t)", "y ~ I(!t)",
  "y ~ I(arm != 'a')", "y ~ I(grade == \"mid\")", "y ~ I(t == '2')", "y ~ I(ill == TRUE)",
  "y ~ I(ill == T)", "y ~ I(arm %in% c('a', 'c'))", "y ~ I(!k %in% c(1, 3))",
  "y ~ I(k %in% c(2, NA))", "y ~ I(grade %in% 'low')", "y ~ I(t %in% -1:1)", "y ~ I(t * 2L + .5e1)",
  "y ~ sin(2 * pi * t / 5)", "y ~ I(ordered(grade) >= 'mid')",
  # Functions
  "y ~ is.na(x)", "y ~ I(!is.na(arm))", "y ~ ifelse(is.na(x), 0, x) + is.na(x)",
  "y ~ ifelse(x > 0, z, k)", "y ~ ifelse(ill, 'yes', 'no')", "y ~ ifelse(t > 1, x, NA)",
  "y ~ ifelse(t, ill, FALSE)", "y ~ ifelse(no = 0, test = z > 2, yes = z)",
  "y ~ ifelse(is.na(arm), 'none', arm)", "y ~ pmax(x, t, log.base)", "y ~ pmin(x, k, 1, na.rm = TRUE)",
  "y ~ pmax(z - 3, 0)", "y ~ log(z, 2) + log(z + t, base = 7)", "y ~ sqrt(ill) + abs(x) + exp(-k)",
  "y ~ round(x, 1) + round(z) + floor(x) + ceiling(z) + sign(x) + trunc(log.base)",
  "y ~ plogis(x) + qlogis(z / 6) + atan(x)", "y ~ as.numeric(ill) + as.integer(z)",
  "y ~ as.numeric(factor(arm))", "y ~ as.numeric(as.character(factor(k)))", "y ~ as.character(t)",
  "y ~ paste(sex, t > 1)", "y ~ paste0(arm, class)", "y ~ cbind(x, z)",
  # Summaries
  "y ~ I(z - mean(z))", "y ~ I((x - mean(x, na.rm = TRUE)) / sd(x, na.rm = TRUE))",
  "y ~ I(z > median(z))", "y ~ I(z / max(z)) + I(log.base - min(log.base, 0))",
  "y ~ I(z > quantile(z, 0.3))", "y ~ I(z / IQR(z)) + I(t / var(t)) + I(x / sum(z) * length(z))",
  "y ~ ifelse(is.na(k), median(k, na.rm = T), k)",
  "log.base ~ scale(z) + poly(t, 2)", "log.base ~ scale(z, scale = FALSE) + scale(t, 2, 5)",
  "y ~ scale(x) + poly(z, 2)", "scale(y) ~ bs(k, df = 4)", "y ~ I(scale(z) > 0):x",
  "y ~ I(6L %/% t)", "y ~ ifelse(is.na(t %/% 0L), z, 0)", "y ~ I(id %/% t)",
  "log.base ~ scale(z, center = 1)", "y ~ poly(x, 2, raw = TRUE)", "log.base ~ bs(z, df = 4)",
  "log.base ~ bs(z, knots = 3, degree = 2, Boundary.knots = c(0, 6))",
  "y ~ ns(z, 3)", "y ~ ns(x, df = 2) * sex", "y ~ splines::ns(z, knots = c(2, 3))",
  "y ~ ns(z, knots = quantile(z, 1:2 / 3), Boundary.knots = c(1.5, 4.5))",
  # Factors
  "y ~ factor(t)", "y ~ as.factor(k > 2)", "y ~ factor(t, levels = c(3, 1, 0))",
  "y ~ factor(t, levels = 3:0)", "y ~ factor(t, levels = c('2', '1'))",
  "y ~ factor(class, labels = c('one', 'two'))", "y ~ factor(arm, labels = 'L')",
  "y ~ factor(t, 0:3, c('early', 'early', 'mid', 'late'))", "y ~ factor(arm, exclude = c('b', NA))",
  "y ~ factor(ill, levels = c(TRUE, FALSE))", "y ~ factor(grade, labels = c('x', 'b', 'a'))",
  "y ~ relevel(grade, 'high')", "y ~ relevel(factor(t), ref = 3)", "y ~ relevel(factor(t), ref = '3')",
  "y ~ relevel(factor(`dose mg`), '10')", "y ~ ordered(t)", "y ~ 0 + sex + ordered(arm)",
  "y ~ ordered(arm, levels = c('c', 'a', 'b')) * z", "y ~ factor(grade, ordered = TRUE)",
  "y ~ C(factor(t), contr.sum)", "y ~ C(grade, contr.helmert)", "y ~ interaction(sex, class)",
  "y ~ cut(z, 3)", "y ~ cut(x, 4, right = FALSE)", "y ~ cut(t, 3)", "y ~ cut(k, c(0, 2, 4))",
  "y ~ cut(k, c(0, 2, 4), include.lowest = TRUE)", "y ~ cut(x, c(-Inf, 0, 0.5, Inf))",
  "y ~ cut(t, c(3, 0, 1), right = FALSE, include.lowest = TRUE)",
  "y ~ cut(z, breaks = c(1, 2, 5), labels = c('low', 'high'))", "y ~ cut(z, 3, labels = FALSE)",
  "y ~ cut(z, quantile(z, seq(0, 1, 0.2)), include.lowest = TRUE)", "y ~ as.numeric(cut(z, 4))",
  "y ~ cut(z * 1000, seq(1000, 5000, length.out = 3))", "y ~ cut(z, 3, ordered_result = TRUE)",
  "y ~ cut(z + 100, 3)", "y ~ cut(z, 3, dig.lab = 2)"
)
subsets <- c(
  "arm != 'a'", "!(arm == 'a')", "x > 0 | z > 3", "!is.na(x) & t >= 1", "ill", "!ill",
  "arm %in% c('a', 'b')", "!arm %in% 'a'", "id %% 2 == 1", "z > median(z)", "`dose mg` > 0",
  "log.base^2 < 1", "grade != 'mid' & 2 * t %/% 2 < 2", "(x > 0) + (k > 2) >= 1", "id %in% 2:7"
)

answer <- function(formula, subset = NULL) {
  call <- list(as.formula(formula), quote(d), drop.unused.levels = TRUE)
  if (!is.null(subset)) call$subset <- str2lang(subset)
  frame <- do.call(model.frame, call)
  design <- model.matrix(terms(frame), frame)
  found <- list(
    formula = formula, subset = subset, rows = as.integer(rownames(frame)) - 1,
    response = as.numeric(model.response(frame)), names = I(colnames(design)),
    offset = if (!is.null(model.offset(frame))) as.numeric(model.offset(frame)),
    columns = unname(t(design))
  )
  Filter(Negate(is.null), found)
}

cases <- c(
  lapply(formulas, answer),
  lapply(subsets, function(subset) answer("y ~ cut(z, 2) + ns(log.base, 2)", subset))
)
json <- function(value) jsonlite::toJSON(value, digits = I(11), auto_unbox = TRUE, na = "null")
writeLines(
  c(
    paste0('{"data": ', json(as.list(d)), ', "cases": ['),
    paste0(vapply(cases, json, ""), c(rep(",", length(cases) - 1), "")), "]}"
  ),
  "frames.json"
)
