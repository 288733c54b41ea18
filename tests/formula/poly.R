# Writes poly.json: Rscript poly.R
cases <- list(
  small = list(x = c(0.3, 1.7, 2.2, 2.2, 4.1, 5.9, 6.4, 9.8, 11.5, 20), degree = 4, new = c(-1, 3, 25)),
  years = list(x = c(1990:2011, 2020, 2020), degree = 3, new = c(1985, 2000.5, 2030))
)
for (name in names(cases)) {
  basis <- poly(cases[[name]]$x, cases[[name]]$degree)
  cases[[name]]$basis <- matrix(basis, nrow(basis))
  cases[[name]]$predicted <- matrix(predict(basis, cases[[name]]$new), 3)
}
jsonlite::write_json(
  list(version = R.version.string, cases = cases), "poly.json", digits = NA, auto_unbox = TRUE
)
