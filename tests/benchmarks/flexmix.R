# Usage: Rscript flexmix.R data.csv family n_experts n_starts
# The file holds the response (y1, y2), the experts' design (x...) and the gate's (z...), without intercepts.
# Prints the best log-likelihood and the seconds that all starts took.
suppressMessages(library(flexmix))
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[1])
family <- args[2]
columns <- function(prefix) paste(c("1", grep(paste0("^", prefix), names(data), value = TRUE)), collapse = " + ")
response <- if (family != "binomial") "y1" else if ("y2" %in% names(data)) "cbind(y1, y2)" else "cbind(y1, 1 - y1)"
formula <- as.formula(paste(response, "~", columns("x")))
model <- if (family == "multinomial") FLXMRmultinom() else FLXMRglm(family = sub("gamma", "Gamma", family))
gate <- FLXPmultinom(as.formula(paste("~", columns("z"))))
start <- function(rows, iterations) {
  control <- list(minprior = 0, iter.max = iterations)
  fit <- try(flexmix(formula, rows, k = as.integer(args[3]), model = model, concomitant = gate, control = control),
             silent = TRUE)
  if (inherits(fit, "try-error")) NA else fit@logLik
}
set.seed(1)
invisible(suppressWarnings(start(head(data, 500), 2)))  # loads and compiles code, outside the timing
seconds <- system.time(llf <- suppressWarnings(replicate(as.integer(args[4]), start(data, 200))))[["elapsed"]]
cat(if (any(is.finite(llf))) max(llf[is.finite(llf)]) else NaN, seconds, "\n")
