# Writes reference.json: R's values and gradients of the self-starting curves, and nls() fits.
# Run from this folder: Rscript make_reference.R. The data are simulated.
set.seed(1)
cases <- list(
  SSlogis = list(x = c(0, 100), truth = c(Asym = 20, xmid = 45, scal = 8)),
  SSfpl = list(x = c(-3, 3), truth = c(A = 12, B = 2, xmid = 0.4, scal = 0.5)),
  SSasymp = list(x = c(0, 25), truth = c(Asym = 60, R0 = 5, lrc = -2)),
  SSasympOff = list(x = c(95, 1000), truth = c(Asym = 38, lrc = -4.6, c0 = 50)),
  SSasympOrig = list(x = c(1, 25), truth = c(Asym = 30, lrc = -1.8)),
  SSbiexp = list(x = c(0.1, 8), truth = c(A1 = 25, lrc1 = 0.9, A2 = 8, lrc2 = -1.3)),
  SSfol = list(x = c(0.25, 24), truth = c(lKe = -2.4, lKa = 0.4, lCl = -3.2)),
  SSgompertz = list(x = c(0, 15), truth = c(Asym = 15, b2 = 4, b3 = 0.7)),
  SSmicmen = list(x = c(0.02, 1.1), truth = c(Vm = 21, K = 0.06)),
  SSweibull = list(x = c(1, 21), truth = c(Asym = 16, Drop = 11, lrc = -5.9, pwr = 2.6))
)
curves <- lapply(names(cases), function(name) {
  case <- cases[[name]]
  x <- case$x[1] + diff(case$x) * seq(0, 1, length.out = 12)^1.5
  data <- data.frame(x = rep(x, 2), dose = rep(c(4, 6), each = 12))
  inputs <- if (name == "SSfol") "dose, x" else "x"
  call <- sprintf("%s(%s, %s)", name, inputs, paste(names(case$truth), collapse = ", "))
  value <- eval(str2lang(call), c(data, as.list(case$truth)))
  data$y <- round(c(value) + rnorm(24, sd = 0.2), 3)
  fit <- nls(as.formula(paste("y ~", call)), data, control = nls.control(tol = 1e-7))
  list(
    call = call, data = data, truth = as.list(case$truth), value = c(value),
    gradient = t(unname(attr(value, "gradient"))),
    params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit))))
  )
})
names(curves) <- names(cases)
reference <- list(version = R.version.string, curves = curves)
jsonlite::write_json(reference, "reference.json", digits = I(15), auto_unbox = TRUE, dataframe = "columns")
