# Writes quasi.json: quasi-likelihood fits in which R does the alternation with Pearson's equation.
suppressMessages({library(mgcv); library(jsonlite)})
family <- quasi(link = "log", variance = "mu^2")
tight <- gam.control(epsilon = 1e-8)
rows <- c(1, 20, 50, 80, 111)

# mgcv chooses the smoothness at a known scale, which is then Pearson's X²/(n − edf).
smooth <- function(formula, data) {
  scale <- 1
  for (round in 1:30) {
    fit <- gam(formula, family, data, method = "REML", scale = scale, control = tight)
    scale <- sum(residuals(fit, "pearson")^2) / (nrow(data) - sum(fit$edf))
  }
  predicted <- predict(fit, data[rows, ], se.fit = TRUE)
  table <- summary(fit)$s.table
  list(dispersion = scale, edf = unname(table[, 1]), ref_df = unname(table[, 2]),
       linear = unname(predicted$fit), se = unname(predicted$se.fit))
}

# Smyth's (1989) double GLM: squared Pearson residuals over 1 − h are the dispersion's responses.
double <- function(formula, dispersion, data) {
  data$w <- 1
  for (round in 1:100) {
    fit <- glm(formula, family, data, w, control = list(epsilon = 1e-14, maxit = 200))
    data$left <- 1 - hatvalues(fit)
    data$square <- (fit$y / fitted(fit) - 1)^2 / data$left
    second <- glm(dispersion, family, data, left, control = list(epsilon = 1e-14, maxit = 200),
                  mustart = rep(mean(square), length(square)))
    data$w <- 1 / fitted(second)
  }
  list(params = unname(c(coef(fit), -coef(second))),
       bse = unname(sqrt(diag(vcov(fit, dispersion = 1)))))
}

air <- na.omit(airquality[c("Ozone", "Temp", "Wind", "Month")])
write_json(list(
  air = smooth(Ozone ~ s(Temp, bs = "cr") + s(Wind, bs = "cr"), air),
  chicks = smooth(weight ~ s(Time, bs = "cr", k = 6) + s(Chick, bs = "re"),
                  transform(ChickWeight, Chick = factor(as.character(Chick)))),
  double = double(Ozone ~ Temp + Wind, square ~ Temp, air)
), "quasi.json", digits = 10, auto_unbox = TRUE)
