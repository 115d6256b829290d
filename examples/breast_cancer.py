"""Bayesian logistic regression: which measurements of a tumour say that it is malignant?"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from sklearn.datasets import load_breast_cancer

import hmckit


def logdensity(position, features, malignant):
    logits = position["intercept"] + features @ position["weights"]
    loglikelihood = jnp.sum(malignant * logits - jax.nn.softplus(logits))
    log_prior = norm.logpdf(position["intercept"], 0, 5) + norm.logpdf(position["weights"]).sum()
    return loglikelihood + log_prior


def main():
    data = load_breast_cancer()
    features = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0)
    malignant = 1.0 - data.target
    start = {"intercept": 0.0, "weights": np.zeros(features.shape[1])}

    result = hmckit.sample(0, logdensity, start, args=(features, malignant))
    print(result, result.summary(), sep="\n\n")

    weights = result.summary()["weights"]
    print("\nThe clearest effects on the log odds of malignancy, with 90% intervals:")
    for i in np.argsort(-abs(weights["mean"]) / weights["sd"])[:5]:
        mean, low, high = (weights[column][i] for column in ("mean", "q5", "q95"))
        print(f"  {data.feature_names[i]:24}{mean:5.2f}  [{low:5.2f}, {high:5.2f}]")


if __name__ == "__main__":
    main()
