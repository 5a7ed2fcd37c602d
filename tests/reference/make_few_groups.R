# Writes few_groups.json: glmmTMB's REML fits, and lmerTest's tests in the normal limit.
suppressMessages({library(glmmTMB); library(lmerTest); library(jsonlite)})
reml <- function(formula, data, shape = ~1, zero = ~0, link = "log") {
  family <- if (length(all.vars(zero))) ziGamma(link) else Gamma(link)
  fit <- glmmTMB(formula, data, family, dispformula = shape, ziformula = zero, REML = TRUE)
  at <- names(fit$sdr$par.fixed); known <- split(unname(fit$sdr$par.fixed), at)
  # The mean's coefficients maximise the marginal likelihood with all else held.
  held <- glmmTMB(formula, data, family, dispformula = shape, ziformula = zero,
                  start = c(known, list(beta = unname(fixef(fit)$cond))),
                  map = lapply(known, function(values) factor(values * NA)))
  errors <- split(sqrt(diag(fit$sdr$cov.fixed)), at)
  list(mean = unname(fixef(held)$cond), mean_se = unname(sqrt(diag(vcov(fit)$cond))),
       others = c(known$betad, known$betazi), others_se = unname(c(errors$betad, errors$betazi)),
       sd = sort(unname(unlist(lapply(unlist(VarCorr(fit), FALSE), attr, "stddev")))),
       restricted = -fit$fit$objective, llf = -held$fit$objective)
}
chicks <- transform(ChickWeight, Chick = factor(as.character(Chick)))
fits <- list(
  intercept = reml(weight ~ Time + (1 | Chick), chicks, ~Time),
  slopes = reml(weight ~ Time + (Time | Chick), chicks, ~Time),
  nested = reml(Y ~ N + (1 | B / V), MASS::oats),
  crossed = reml(weight ~ 1 + (1 | Time) + (1 | Chick), chicks),
  identity = reml(Y ~ N + (1 | B), MASS::oats, link = "identity"),
  hurdle = reml(y ~ lbase + (1 | subject), MASS::epil, ~1, ~lbase + (1 | subject))
)
# As its shape grows, the log of a gamma response is normal. Every seventh plot is left out.
oats <- MASS::oats[-seq(1, 72, 7), ]
fit <- lmer(Y ~ V * N + (1 | B / V), oats)
tests <- function(type) unname(as.matrix(anova(fit, type = type)[c("NumDF", "F value", "DenDF")]))
by_ml <- lmer(Y ~ V + N + (1 | B / V), oats, REML = FALSE)
# confint() interpolates, and gives 6.49 for the first limit, where the ratio is only 0.62.
deviance_at <- lme4:::devfun2(by_ml); best <- attr(deviance_at, "optimum")[1:3]
excess <- function(sd, j) optim(best[-j], function(others) deviance_at(append(abs(others), sd, j - 1)))$value -
  deviance(by_ml) - qchisq(0.95, 1)
limits <- function(j) sapply(c(0, 60), function(far) uniroot(excess, sort(c(best[j], far)), j = j, tol = 1e-6)$root)
normal <- list(type_1 = tests(1), type_2 = tests(2), df = sort(unname(coef(summary(fit))[, "df"])),
               profile = unname(rbind(limits(1), limits(2), suppressMessages(confint(by_ml, "(Intercept)")))))
write_json(list(fits = fits, normal = normal), "few_groups.json", digits = 9, auto_unbox = TRUE)
