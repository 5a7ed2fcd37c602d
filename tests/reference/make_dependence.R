# Writes dependence.json: seeded data, with the fits of survey, glm and nlme to it.
suppressMessages({library(survey); library(nlme); library(jsonlite)})
set.seed(1)
tight <- glm.control(epsilon = 1e-14, maxit = 200)

# Six strata with 3 to 5 primary units each, whose labels repeat between strata.
units <- data.frame(s = rep(1:6, c(3, 4, 5, 3, 4, 5)), level = rnorm(24, 0, 0.4))
units <- transform(units, psu = ave(s, s, FUN = seq_along), unit = 1:24, count = 4 + 3 * s)
d <- units[rep(1:24, sample(6:12, 24, replace = TRUE)), ]
n <- nrow(d)
d <- transform(d, x = round(rnorm(n), 3), g = sample(c("a", "b", "c"), n, replace = TRUE))
d$y <- signif(rgamma(n, 2, 2 / exp(1 + 0.4 * d$x + 0.3 * (d$g == "b") + d$level)), 5)
d$y0 <- d$y * rbinom(n, 1, plogis(1 + 0.5 * d$x + d$level))
d$w <- round(runif(n, 50, 150) * ifelse(d$y > 3, 1, 3), 1)
# The subpopulation has no row in the last stratum, nor in two of the first stratum's three units.
d$inside <- d$s < 6 & d$unit > 2 & d$x < 1
d$level <- NULL

design <- function(...) svydesign(data = d, weights = ~w, nest = TRUE, ...)
whole <- design(ids = ~psu, strata = ~s, fpc = ~count)
designs <- list(
  weights = design(ids = ~1), strata = design(ids = ~1, strata = ~s), units = design(ids = ~unit),
  whole = whole, subpopulation = subset(whole, inside)
)
surveys <- lapply(designs, function(design) {
  fit <- svyglm(y ~ g + x, design, family = Gamma("log"), control = tight)
  zeros <- svyglm(I(y0 == 0) ~ x, design, family = quasibinomial(), control = tight)
  mean <- svymean(~y0, design)
  term <- regTermTest(fit, ~g, df = degf(design))
  list(params = coef(fit), bse = SE(fit), zero_params = coef(zeros), zero_bse = SE(zeros),
       mean = c(coef(mean), SE(mean), confint(mean, df = degf(design))), df = degf(design),
       term = c(term$Ftest, term$p))
})

# The replicate weights of type JK1 delete one cluster at a time.
jackknife <- lapply(list(`cluster-crv3` = TRUE, `cluster-jk` = FALSE), function(about_the_estimate) {
  replicates <- as.svrepdesign(svydesign(~unit, weights = ~w, data = d), "JK1", mse = about_the_estimate)
  withReplicates(replicates, function(weights, data) {
    coef(glm.fit(model.matrix(~ g + x, data), data$y, weights, family = Gamma("log"), control = tight))
  }) |> SE()
})

# Normal errors, for the regression by which the AR(1) correlation is estimated.
series <- data.frame(g = rep(1:6, each = 40), t = 1:40, x = round(rnorm(240), 3))
errors <- c(replicate(6, arima.sim(list(ar = 0.6), 40))) + rep(rnorm(6), each = 40)
series <- transform(series, y = round(1 + 0.5 * x + errors, 3))[sort(sample(240, 180)), ]
rho <- function(fit) unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE))
fixed <- gls(y ~ x, series, corCAR1(form = ~ t | g))
random <- lme(y ~ x, series, ~ 1 | g, corCAR1(form = ~ t | g))
ar1 <- list(fixed = c(rho(fixed), fixed$sigma^2),
            random = c(rho(random), random$sigma^2, getVarCov(random)[1]))

write_json(list(data = d, surveys = surveys, jackknife = jackknife, series = series, ar1 = ar1),
           "dependence.json", digits = 10, auto_unbox = TRUE, dataframe = "columns")
