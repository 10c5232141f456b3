"""Small events whose probabilities are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import probjax as pj

KEY = jax.random.key(0)


def outlet_pressure(inlet, load):
    return jnp.sqrt(inlet**2 - 100 * load * jnp.abs(load))


def one_pipe(lower=40.0, upper=None, mean=4.0):
    return pj.Event(outlet_pressure, pj.Gaussian(mean, 0.25), lower, upper)


def one_pipe_probability(inlet):
    return norm.cdf(np.sqrt((inlet**2 - 1600) / 100), 4, 0.5)


def least_inlet(level):
    return np.sqrt(1600 + 100 * (4 + 0.5 * norm.ppf(level)) ** 2)


def sample_itself(x, sample):
    return sample


def itself(x):
    return x


def below(size, correlation=None, **options):
    """Standard normals, each below its entry of the decision."""
    normals = pj.Gaussian(np.zeros(size), std=1.0, correlation=correlation)
    return pj.Event(sample_itself, normals, upper=itself, **options)


def central_difference(function, x, step=1e-6):
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(x.size, *x.shape)
    slopes = [(function(x + move) - function(x - move)) / (2 * step) for move in moves]
    return np.reshape(slopes, x.shape)
