"""Sums of Gaussian kernels over many points, from a k-d tree, with a bound on their error.

A node far enough away, or small enough, counts as all its points at their centroid. The first
order of the error then cancels, and the second is bounded by the points' scatter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from chunkfinder.detect.scans import Indices
from chunkfinder.engine.jit import kernel
from chunkfinder.measure.cutouts import Reals

_CENTRE, _LOW, _HIGH = range(3)


class Tree(NamedTuple):
    """A balanced k-d tree. The root is node 1, and the children of node i are 2i and 2i + 1."""

    points: Reals  # (n, dimensions), in the order of the leaves
    spans: Indices  # (nodes, 2): each node's first and stop point
    places: Reals  # (nodes, 3, dimensions): the centroid and the corners of the bounding box
    scatter: Reals  # the sum of the squared distances from the centroid

    @staticmethod
    def of(points: Reals, leaf: int = 16) -> Tree:
        """The tree of at least one point, with at most `leaf` in each leaf."""
        count, dimensions = points.shape
        levels = max(math.ceil(math.log2(count / leaf)), 0) + 1
        spans = np.zeros((1 << levels, 2), np.int64)
        places, scatter = np.zeros((len(spans), 3, dimensions)), np.zeros(len(spans))
        for level in range(levels):
            nodes = slice(1 << level, 2 << level)
            edges = np.arange((1 << level) + 1) * count >> level
            first, sizes = edges[:-1], np.diff(edges)
            owner = np.repeat(np.arange(len(sizes)), sizes)
            centre = np.add.reduceat(points, first) / sizes[:, None]
            low, high = np.minimum.reduceat(points, first), np.maximum.reduceat(points, first)
            squares = np.add.reduceat((points - centre[owner]) ** 2, first)
            spans[nodes] = np.stack([first, edges[1:]], axis=1)
            places[nodes], scatter[nodes] = np.stack([centre, low, high], axis=1), squares.sum(1)
            # One sort orders the points of every node along that node's widest direction.
            axis = squares.argmax(axis=1)[owner]
            along = points[np.arange(count), axis] - low[owner, axis]
            points = points[np.argsort(owner + along / (2 * along.max() + 1), kind="stable")]
        return Tree(points, spans, places, scatter)

    def sums(self, at: Reals, tolerance: float) -> tuple[Reals, Reals]:
        """The sums of exp(-d² / 2) at some points, and bounds on their errors.

        An error is at most about `2 * tolerance * (sum + 1)`. A tolerance of 0 is exact.
        """
        sums, errors = np.zeros(len(at)), np.zeros(len(at))
        stack = np.zeros(64, np.int64)
        _sum_kernels(*self, np.ascontiguousarray(at), tolerance, stack, sums, errors)
        return sums, errors


@kernel
def _sum_kernels(
    points: Reals,
    spans: Indices,
    places: Reals,
    scatter: Reals,
    at: Reals,
    tolerance: float,
    stack: Indices,
    sums: Reals,
    errors: Reals,
) -> None:
    for i in range(len(at)):
        total, error = 0.0, 0.0
        stack[0], waiting = 1, 1
        while waiting:
            waiting -= 1
            node = stack[waiting]
            nearest, central = 0.0, 0.0
            for axis in range(at.shape[1]):
                below = places[node, _LOW, axis] - at[i, axis]
                above = at[i, axis] - places[node, _HIGH, axis]
                gap = below if below > 0 else above if above > 0 else 0.0
                offset = at[i, axis] - places[node, _CENTRE, axis]
                nearest += gap * gap
                central += offset * offset
            count, most = spans[node, 1] - spans[node, 0], math.exp(-0.5 * nearest)
            # No second derivative of the kernel exceeds this anywhere in the node's box.
            curvature = most * (nearest - 1 if nearest > 3 else 1 + nearest / 3)
            bound = 0.5 * curvature * scatter[node]
            if bound > count * most:
                bound = count * most
            if bound <= tolerance * count * (most + (total + 1) / len(points)):
                estimate = count * math.exp(-0.5 * central)
                if bound <= tolerance * (estimate + count * (total + 1) / len(points)):
                    total += estimate
                    error += bound
                    continue
            if 2 * node >= len(spans):
                for j in range(spans[node, 0], spans[node, 1]):
                    square = 0.0
                    for axis in range(at.shape[1]):
                        offset = at[i, axis] - points[j, axis]
                        square += offset * offset
                    total += math.exp(-0.5 * square)
                continue
            # The nearer child goes first: the larger the sum so far, the more can be skipped.
            side = 0.0
            for axis in range(at.shape[1]):
                left, right = places[2 * node, _CENTRE, axis], places[2 * node + 1, _CENTRE, axis]
                side += (right - left) * (2 * at[i, axis] - left - right)
            nearer = 2 * node + (side > 0)
            stack[waiting], stack[waiting + 1] = nearer ^ 1, nearer
            waiting += 2
        sums[i], errors[i] = total, error
