# Writes differences.json: mgcv's difference smooths, for an ordered `by` factor beside s(Time).
suppressMessages({library(mgcv); library(jsonlite)})
chicks <- transform(ChickWeight, Diet = ordered(Diet))
fit <- gam(weight ~ Diet + s(Time, bs = "cr", k = 6) + s(Time, by = Diet, bs = "cr", k = 6),
           Gamma("log"), chicks, method = "REML")
rows <- c(1, 12, 230, 350, 460, 578)
predicted <- predict(fit, chicks[rows, ], se.fit = TRUE)
table <- summary(fit)$s.table
write_json(list(rows = rows - 1, linear = unname(predicted$fit), se = unname(predicted$se.fit),
                edf = unname(table[, 1]), pvalue = unname(table[, 4])),
           "differences.json", digits = 10)
