# Writes tweedie.json: simulated rows, and their fits by glmmTMB and by mgcv.
suppressMessages({library(glmmTMB); library(mgcv); library(jsonlite)})
set.seed(1)
n <- 400
data <- data.frame(x = round(runif(n, 0, 2), 3), z = round(rnorm(n), 3), g = rep(1:20, 20),
                   w = round(runif(n, 0.5, 2), 2), t = round(runif(n, 0.5, 2), 2))
mean <- with(data, t * exp(3 + 0.6 * x + 0.5 * sin(4 * x) + rnorm(20, 0, 0.5)[g]))
shape <- with(data, w * exp(-2.3 + 0.3 * z + rnorm(20, 0, 0.4)[g]))
claims <- rpois(n, shape * mean^0.55 / 0.55)
data$y <- signif(rgamma(n, claims * 0.55 / 0.45, scale = 0.45 * mean^0.45 / shape), 5)
data$g <- factor(data$g)
rows <- c(1, 100, 200, 300)

# glmmTMB models the dispersion, so its coefficients are those of the shape with the sign changed.
by_tmb <- function(formula, dispersion, REML = FALSE) {
  fit <- glmmTMB(formula, data, tweedie, dispformula = dispersion, REML = REML)
  power <- unname(family_params(fit))
  fixed <- fixef(fit)
  errors <- sqrt(diag(vcov(fit, full = TRUE)))
  count <- length(fixed$cond) + length(fixed$disp)
  sds <- unlist(lapply(unlist(VarCorr(fit), recursive = FALSE), attr, "stddev"))
  list(params = unname(c(fixed$cond, -fixed$disp)), bse = unname(errors[1:count]),
       power = power, power_se = unname(tail(errors, 1)) * (power - 1) * (2 - power),
       llf = c(logLik(fit)), aic = AIC(fit), sd = I(unname(c(numeric(0), sds))))
}

curve <- function(fit) {
  predicted <- predict(fit, data[rows, ], se.fit = TRUE)
  list(linear = unname(predicted$fit), se = unname(predicted$se.fit), edf = sum(fit$edf))
}
smooth <- y ~ s(x, bs = "cr") + s(g, bs = "re") + offset(log(t))
# The weights of tw() multiply the log-likelihood, and not the shape, so this fit has none.
tw_fit <- gam(smooth, tw(), data, method = "REML")

# mgcv chooses the smoothness at a known scale, which is then the Pearson estimate.
quasi_smooth <- function(power) {
  scale <- 10
  for (round in 1:30) {
    fit <- gam(smooth, Tweedie(power, link = "log"), data, weights = w, method = "REML", scale = scale)
    scale <- sum(residuals(fit, "pearson")^2) / (n - sum(fit$edf))
  }
  c(curve(fit), dispersion = scale)
}

write_json(list(
  data = as.list(transform(data, g = as.integer(g))),
  plain = by_tmb(y ~ x + offset(log(t)), ~ z + offset(-log(w))),
  mixed = by_tmb(y ~ x + offset(log(t)) + (1 | g), ~ z + offset(-log(w))),
  mixed_shape = by_tmb(y ~ x + offset(log(t)) + (1 | g), ~ z + offset(-log(w)) + (1 | g)),
  reml = by_tmb(y ~ x + offset(log(t)) + (1 | g), ~ z + offset(-log(w)), REML = TRUE),
  tw = c(curve(tw_fit), power = tw_fit$family$getTheta(TRUE)),
  quasi = quasi_smooth(1.4)
), "tweedie.json", digits = 10, auto_unbox = TRUE)
