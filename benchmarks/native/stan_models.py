"""The clock's posteriors in Stan. `N` and `K` are the shape of the first datum."""

from benchmarks.models.posteriordb import STEPS_PER_YEAR

# One program serves the four regressions, which saves three long compiles.
_REGRESSION = """
data { int N; int K; matrix[N, K] design; vector[N] y; int priors; }
parameters { vector[K] beta; real<lower=0> sigma; }
model {
  if (priors == 1) sigma ~ cauchy(0, 2.5);
  if (priors == 2) { beta ~ normal(0, 10); sigma ~ normal(0, 10); }
  y ~ normal_id_glm(design, 0, beta, sigma);
}"""

_ARMA = """
data { int N; vector[N] y; }
parameters { real mu; real phi; real theta; real<lower=0> sigma; }
model {
  vector[N] errors;
  errors[1] = y[1] - mu - phi * mu;
  for (t in 2:N) errors[t] = y[t] - mu - phi * y[t - 1] - theta * errors[t - 1];
  mu ~ normal(0, 10); phi ~ normal(0, 2); theta ~ normal(0, 2); sigma ~ cauchy(0, 2.5);
  errors ~ normal(0, sigma);
}"""

_GP = """
data { int N; matrix[N, N] distances; vector[N] y; }
transformed data { array[N] real x = to_array_1d(sqrt(distances[1])); }  // they are in order
parameters { real<lower=0> rho; real<lower=0> alpha; real<lower=0> sigma; }
model {
  matrix[N, N] covariance = add_diag(gp_exp_quad_cov(x, alpha, rho), sigma);
  rho ~ gamma(25, 4); alpha ~ normal(0, 2); sigma ~ std_normal();
  y ~ multi_normal_cholesky(rep_vector(0, N), cholesky_decompose(covariance));
}"""

_HMM = """
data { int N; row_vector[N] y; }
parameters { vector<lower=0, upper=1>[2] to_first; positive_ordered[2] mu; }
model {
  matrix[2, N] emissions = -0.5 * square(append_row(y - mu[1], y - mu[2]));
  mu ~ normal([3, 10]', 1);
  target += hmm_marginal(emissions, append_col(to_first, 1 - to_first), [0.5, 0.5]');
}"""

_LYNX_HARE = """
functions {
  vector rate(vector z, vector theta) {
    return [theta[1] - theta[2] * exp(z[2]), theta[4] * exp(z[1]) - theta[3]]';
  }
}
data { int N; array[N] vector[2] log_counts; int steps; }
parameters { vector<lower=0>[4] theta; vector<lower=0>[2] start; vector<lower=0>[2] sigma; }
model {
  real h = 1.0 / steps;
  vector[2] z = log(start);
  theta ~ normal([1, 0.05, 1, 0.05]', [0.5, 0.05, 0.5, 0.05]');
  start ~ lognormal(log(10), 1); sigma ~ lognormal(-1, 1);
  log_counts[1] ~ normal(z, sigma);
  for (year in 2:N) {
    for (i in 1:steps) {
      vector[2] k1 = rate(z, theta);
      vector[2] k2 = rate(z + h / 2 * k1, theta);
      vector[2] k3 = rate(z + h / 2 * k2, theta);
      z += h / 6 * (k1 + 2 * (k2 + k3) + rate(z + h * k3, theta));
    }
    log_counts[year] ~ normal(z, sigma);
  }
}"""

_SCHOOLS = """
data { int N; vector[N] y; vector[N] sigma; }
parameters { real mu; vector[N] theta; real<lower=0> tau; }
model { mu ~ normal(0, 5); tau ~ cauchy(0, 5); theta ~ normal(mu, tau); y ~ normal(theta, sigma); }
"""

_RADON = """
data { int N; array[N] int county; matrix[N, 2] design; vector[N] y; int centred; }
transformed data { array[N] int from_one; for (i in 1:N) from_one[i] = county[i] + 1; }
parameters { real mu; vector[2] beta; vector[max(from_one)] a; vector<lower=0>[2] sigma; }
model {
  mu ~ normal(0, 10); beta ~ normal(0, 10); sigma ~ std_normal();
  if (centred) a ~ normal(mu, sigma[1]); else a ~ std_normal();
  y ~ normal_id_glm(design, (centred ? a : mu + sigma[1] * a)[from_one], beta, sigma[2]);
}"""

# Each posterior's program, and the data that choose among its forms.
MODELS = {
    "earnings": (_REGRESSION, {"priors": 0}),
    "kidiq": (_REGRESSION, {"priors": 1}),
    "mesquite": (_REGRESSION, {"priors": 0}),
    "sblri": (_REGRESSION, {"priors": 2}),
    "arma": (_ARMA, {}),
    "gp_regr": (_GP, {}),
    "hmm": (_HMM, {}),
    "lynx_hare": (_LYNX_HARE, {"steps": STEPS_PER_YEAR}),
    "schools_centred": (_SCHOOLS, {}),
    "radon_centred": (_RADON, {"centred": 1}),
    "radon_noncentred": (_RADON, {"centred": 0}),
}
