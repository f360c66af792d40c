"""The basis of a Moment Tensor Potential of a given level, as the tables of an MLIP file.

A basis function contracts moments M(μ, ν) = Σ_j f_μ(r_j) r̂_j^⊗ν to a scalar. It is a graph: a vertex with its μ for
each moment, and an edge for each pair of contracted indices. Its level is Σ (2 + 4μ + ν) over the vertices.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

Moment = tuple[int, int, int, int]  # μ and the powers of x, y and z.
Polynomial = tuple[tuple[tuple[Moment, ...], int], ...]  # Sorted products of moments, each with its multiplicity.
Graph = tuple[tuple[int, ...], tuple[tuple[int, int], ...]]  # The μ of each vertex, and the edges.

MOST_MOMENTS = 4


@dataclass(frozen=True)
class Template:
    """The basic moments come first among `count` values; each of `products` does value[d] += c value[a] value[b]."""

    basic: list[Moment]
    products: list[tuple[int, int, int, int]]
    scalars: list[int]
    count: int


def graphs(level: int) -> Iterator[Graph]:
    """One graph of each shape up to a level."""
    for size in range(1, MOST_MOMENTS + 1):
        pairs = list(itertools.combinations(range(size), 2))
        for radial in itertools.combinations_with_replacement(range((level - 2) // 4 + 1), size):
            relabellings = [p for p in itertools.permutations(range(size)) if tuple(radial[i] for i in p) == radial]
            for count in range((level - sum(2 + 4 * mu for mu in radial)) // 2 + 1):
                for edges in itertools.combinations_with_replacement(pairs, count):
                    images = (sorted((min(p[a], p[b]), max(p[a], p[b])) for a, b in edges) for p in relabellings)
                    if all(list(edges) <= image for image in images):
                        yield radial, edges


def _splits(count: int) -> list[tuple[tuple[int, int, int], int]]:
    """The ways to give parallel edges the axes x, y and z, each with the number of its orderings."""
    sizes = [(x, y, count - x - y) for x in range(count + 1) for y in range(count + 1 - x)]
    return [(size, math.comb(count, size[0]) * math.comb(count - size[0], size[1])) for size in sizes]


def expand(graph: Graph) -> Polynomial:
    """Write a graph out in Cartesian components."""
    radial, edges = graph
    terms: Counter[tuple[Moment, ...]] = Counter()
    bundles = Counter(edges)
    for splits in itertools.product(*map(_splits, bundles.values())):
        powers = [(0, 0, 0)] * len(radial)
        for ends, (split, _) in zip(bundles, splits, strict=True):
            for vertex in ends:
                x, y, z = powers[vertex]
                powers[vertex] = x + split[0], y + split[1], z + split[2]
        # Moments of low rank go first, so that they are factored out and the rest is shared.
        moments = ((mu, x, y, z) for mu, (x, y, z) in zip(radial, powers, strict=True))
        terms[tuple(sorted(moments, key=lambda moment: (sum(moment[1:]), moment)))] += math.prod(n for _, n in splits)
    return tuple(sorted(terms.items()))


def make_template(level: int) -> Template:
    """Evaluate each basis function by Horner's rule, with every polynomial that recurs computed once."""
    polynomials = [expand(graph) for graph in graphs(level)]
    basic = sorted({moment for polynomial in polynomials for product, _ in polynomial for moment in product})
    known: dict[Polynomial, int] = {(((moment,), 1),): index for index, moment in enumerate(basic)}
    products: list[tuple[int, int, int, int]] = []

    def single(moment: Moment) -> int:
        return known[(((moment,), 1),)]

    def value(polynomial: Polynomial) -> int:
        if polynomial in known:
            return known[polynomial]
        if len(polynomial[0][0]) == 2:
            terms = [(single(a), single(b), count) for (a, b), count in polynomial]
        else:
            rests = defaultdict(list)
            for product, count in polynomial:
                rests[product[0]].append((product[1:], count))
            terms = []
            for first, rest in rests.items():
                common = math.gcd(*(count for _, count in rest))
                terms.append((single(first), value(tuple((tail, count // common) for tail, count in rest)), common))
        known[polynomial] = target = len(known)
        products.extend((a, b, count, target) for a, b, count in terms)
        return target

    scalars = [value(polynomial) for polynomial in polynomials]
    return Template(basic, products, scalars, len(known))
