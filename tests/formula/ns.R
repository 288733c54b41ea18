# Writes ns.json. Run it in this folder.
library(splines)
set.seed(1)
x <- round(rexp(30) * 10, 2)
new <- c(-4, 0.5, 7, 21, 90)
calls <- c(
  "ns(x)", "ns(x, df=2)", "ns(x, 3)", "ns(x, df=4)", "ns(x, df=7)", "ns(x, df=2, intercept=TRUE)",
  "ns(x, df=3, intercept=TRUE)", "ns(x, df=5, intercept=TRUE)", "ns(x, knots=6)",
  "ns(x, knots=c(12, 3, 8))", "ns(x, df=4, Boundary.knots=c(2, 20))",
  "ns(x, knots=c(5, 9), Boundary.knots=c(-10, 100))", "ns(x + 2000, df=3)"
)
cases <- lapply(setNames(calls, calls), function(call) {
  frame <- model.frame(reformulate(call), data.frame(x))
  list(
    basis = unclass(frame[[1]])[, , drop = FALSE],
    predicted = unclass(model.frame(terms(frame), data.frame(x = new))[[1]])[, , drop = FALSE]
  )
})
jsonlite::write_json(
  list(r = R.version.string, x = x, new = new, cases = cases), "ns.json",
  digits = NA, auto_unbox = TRUE
)
