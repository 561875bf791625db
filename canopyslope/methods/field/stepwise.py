"""Stepwise linear regression whose terms are chosen by 10-fold cross-validation (Duan et al. 2015)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

FOLDS = 10
MIN_SAMPLES = FOLDS
_SAMPLES_PER_TERM = 5
Terms = tuple[int, ...]


def stepwise(predictors: pd.DataFrame, response: np.ndarray) -> dict[str, Any]:
    """The chosen model, its scores, and each sample's prediction by the folds that did not hold it.

    `cv_r2` and `cv_rmse` are the paper's scores. They flatter, since the same folds chose the terms; the
    `nested_` ones choose the terms anew without the fold that they predict.
    """
    x, y = predictors.to_numpy(float), np.asarray(response, float)
    terms = _select(x, y)
    coefficients, predicted = _fit(x[:, terms], y), _cross_validate(x[:, terms], y)
    nested, fold = np.empty_like(y), _folds(y)
    for held in (fold == number for number in range(FOLDS)):
        own = _select(x[~held], y[~held])
        nested[held] = _design(x[held][:, own]) @ _fit(x[~held][:, own], y[~held])
    fitted = _design(x[:, terms]) @ coefficients
    result = {
        "intercept": coefficients[0],
        "terms": dict(zip(predictors.columns[list(terms)], coefficients[1:], strict=True)),
    }
    for prefix, values in (("", fitted), ("cv_", predicted), ("nested_", nested)):
        error = np.mean((values - y) ** 2)
        result |= {f"{prefix}r2": 1 - error / y.var(), f"{prefix}rmse": np.sqrt(error)}
    return result | {"predicted": predicted}


def _select(x: np.ndarray, y: np.ndarray) -> Terms:
    """Add, drop or swap one term at a time, while that improves the cross-validated R² by enough."""
    n = len(y)

    def cost(terms: Terms) -> float:
        # Of ten candidates some useless one usually helps a little, so each term pays the BIC's price.
        # The floor keeps rounding errors from deciding between exact fits.
        error = np.mean((_cross_validate(x[:, terms], y) - y) ** 2) + 1e-12 * (y.var() + 1)
        return n * np.log(error) + len(terms) * np.log(n)

    terms: Terms = ()
    while True:
        fewer = [tuple(term for term in terms if term != dropped) for dropped in terms]
        bases = [*fewer, terms] if len(terms) < max(n // _SAMPLES_PER_TERM, 1) else fewer
        more = [
            tuple(sorted((*base, new))) for base in bases for new in range(x.shape[1]) if new not in terms
        ]
        best = min([terms, *fewer, *more], key=cost)
        if best == terms:
            return terms
        terms = best


def _folds(y: np.ndarray) -> np.ndarray:
    """Samples are dealt out in the order of their response, so that no seed or row order decides."""
    return np.argsort(np.argsort(y, kind="stable")) % FOLDS


def _design(x: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(x)), x])


def _fit(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(_design(x), y)[0]


def _cross_validate(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    design, fold = _design(x), _folds(y)
    training = fold != np.arange(FOLDS)[:, None]
    coefficients = np.linalg.pinv(design * training[:, :, None]) @ y
    return np.sum(design * coefficients[fold], axis=1)
