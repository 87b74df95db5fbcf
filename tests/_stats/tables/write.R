# Writes the tables that test_against_r.py compares with: Rscript write.R, in this folder.
# The stored ones are from limma 3.54.1, edgeR 3.40.2 and clubSandwich 0.5.8. All data are simulated.
library(edgeR)
library(clubSandwich)
set.seed(1)
save <- function(table, name) write.csv(table, paste0(name, ".csv"), row.names = FALSE)

# Two arms at three times, with three independent samples of each.
samples <- expand.grid(number = 1:3, time = 0:2, arm = 0:1)
samples$level <- 3 * samples$arm + samples$time
samples$n_cells <- sample(20:200, 18)
n_genes <- 60
means <- outer(exp(rnorm(n_genes, 0.5, 1)), samples$n_cells)
means[1:8, samples$level == 5] <- 4 * means[1:8, samples$level == 5]
counts <- matrix(rnbinom(length(means), mu = means, size = rgamma(n_genes, 4, 0.2)) + 1, n_genes)

# TMM of all genes, and then of the steadier half.
dge <- calcNormFactors(DGEList(counts))
spreads <- apply(log(cpm(dge)), 1, var)
dge$samples$norm.factors <- calcNormFactors(counts[spreads <= median(spreads), ], colSums(counts))
samples$library_size <- dge$samples$lib.size * dge$samples$norm.factors
logs <- cpm(dge, log = TRUE)
variances <- 1 + median(samples$n_cells) / samples$n_cells
design <- model.matrix(~ 0 + factor(level), samples)
fit <- lmFit(logs, design, weights = 1 / variances)
tested <- eBayes(contrasts.fit(fit, rbind(-diag(3), diag(3))), trend = TRUE)
genes <- data.frame(
  mean_log_cpm = rowMeans(logs),
  last_log_cpm = logs[, 18],
  variance = fit$sigma^2,
  moderated = tested$s2.post,
  freedom = tested$df.total,
  without_trend = squeezeVar(fit$sigma^2, fit$df.residual)$var.post,
  pvalue = tested$F.p.value
)

# The same values, as if from seven donors who each gave some of the samples, with a covariate.
samples$donor <- c(1, 2, 3, 1, 2, 4, 1, 3, 4, 5, 6, 1, 5, 6, 7, 5, 7, 2)
samples$age <- round(rnorm(7), 2)[samples$donor]
robust <- apply(logs, 1, function(y) {
  model <- lm(y ~ 0 + factor(level) + age, samples, weights = 1 / variances)
  covariance <- vcovCR(model, cluster = samples$donor, type = "CR2", inverse_var = TRUE)
  change <- matrix(c(1, 0, -1, -1, 0, 1, 0), 1)
  unlist(linear_contrast(model, covariance, change)[c("Est", "SE", "df")])
})
genes[c("estimate", "robust_error", "robust_freedom")] <- t(robust)

save(samples, "samples")
save(counts, "counts")
save(signif(genes, 10), "genes")
