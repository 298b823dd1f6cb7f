"""Arithmetic on the first coefficients of power series, which is how moments of any order come."""

from typing import Any


def series_product(a: list[Any], b: list[Any]) -> list[Any]:
    return [sum(a[j] * b[k - j] for j in range(k + 1)) for k in range(len(a))]


def series_quotient(a: list[Any], b: list[Any]) -> list[Any]:
    terms: list[Any] = []
    for k, value in enumerate(a):
        terms.append((value - sum(terms[j] * b[k - j] for j in range(k))) / b[0])
    return terms
