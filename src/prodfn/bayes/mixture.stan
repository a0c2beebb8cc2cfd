// A finite mixture of multivariate normals, in coordinates where the posterior is close to a
// standard normal. coordinates.py builds the data and maps draws back.
data {
  int<lower=1> N;
  int<lower=1> D;
  int<lower=1> K;
  int<lower=1> H;  // entries of a lower triangle
  int<lower=1> P;  // free parameters
  // A normal log density is linear in (1, y, yy'), so one product gives every row and component.
  // The last column is the row's log density at the mode, which keeps exp() in range.
  matrix[N, D + H + 2] features;
  array[H] int triangle;  // places of the lower triangle in a flattened matrix
  array[D * D] int spread;  // for each place, its entry of the triangle; H + 1 if none
  array[D] int diagonal_entries;
  // The mode.
  vector[K] log_weights;
  array[K] vector[D] means;
  array[K] matrix[D, D] factors;
  array[K] matrix[D, D] roots;
  // From z to each component's logit, shift of the mean, and change of the factor.
  matrix[K * (1 + D + H), P] rotation;
  real prior_count;
  real prior_mean_sd;
  real prior_scatter;
}
transformed data {
  vector[D] powers;  // the Jacobian from a log-Cholesky factor to its precision
  for (d in 1:D) powers[d] = D - d + 2;
}
parameters {
  vector[P] z;
}
model {
  vector[K * (1 + D + H)] change = rotation * z;
  vector[K] log_weight = log_softmax(log_weights + head(change, K));
  matrix[D + H + 2, K] coefficients;
  for (k in 1:K) {
    int start = K + (k - 1) * (D + H);
    vector[D] centre = means[k] + roots[k] * segment(change, start + 1, D);
    vector[H + 1] entries = append_row(segment(change, start + D + 1, H), 0);
    vector[D] log_stretch = entries[diagonal_entries];
    matrix[D, D] stretch = to_matrix(entries[spread], D, D) + diag_matrix(exp(log_stretch));
    matrix[D, D] precision = tcrossprod(factors[k] * stretch);
    vector[D] linear = precision * centre;
    real height = log_weight[k] + sum(log(diagonal(factors[k]))) + sum(log_stretch)
                  - 0.5 * dot_product(centre, linear);
    coefficients[ : , k] = append_row(append_row(height, linear),
                                      append_row(to_vector(precision)[triangle], -1));
    target += prior_count * log_weight[k] - 0.5 * dot_self(centre) / square(prior_mean_sd)
              + dot_product(powers, log_stretch) - 0.5 * prior_scatter * sum(diagonal(precision));
  }
  target += sum(log(exp(features * coefficients) * rep_vector(1, K)));
}
