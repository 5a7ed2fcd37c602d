# Writes censored.json: flexsurv's gamma regressions, on data sets of the survival package.
suppressMessages({library(flexsurv); library(jsonlite)})

# flexsurv has log shape and log rate, and log mean is the first less the second. Both have the
# same terms here, so that this is a linear map of the coefficients.
reference <- function(formula, data, ceiling = Inf) {
  data$top <- ceiling
  fit <- flexsurvreg(formula, anc = list(shape = formula[-2]), data = data, dist = "gamma",
                     control = list(reltol = 1e-15, maxit = 5000, ndeps = rep(1e-4, 4)), rtrunc = top)
  map <- rbind(c(1, -1, 0, 0), c(0, 0, -1, 1), c(1, 0, 0, 0), c(0, 0, 0, 1))
  list(params = drop(map %*% coef(fit)), bse = sqrt(diag(map %*% vcov(fit) %*% t(map))),
       llf = fit$loglik)
}

veteran <- transform(survival::veteran, k = karno / 100, month = 30 * floor(time / 30))
bands <- transform(veteran, low = ifelse(month > 0, month, NA), high = ifelse(status, month + 30, NA))
heart <- transform(survival::heart, a = age / 10)
cases <- list(
  right = reference(Surv(time, status) ~ k, veteran),
  left = reference(Surv(ifelse(time < 20, NA, time), pmax(time, 20), type = "interval2") ~ k,
                   subset(veteran, status == 1)),
  bands = reference(Surv(low, high, type = "interval2") ~ k, subset(bands, status | month > 0)),
  late_entry = reference(Surv(start, stop, event) ~ a, heart),
  below_a_ceiling = reference(Surv(time) ~ k, subset(veteran, time < 400), 400)
)
write_json(cases, "censored.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
