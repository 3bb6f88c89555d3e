"""A point group as an abstract group: its products, subgroups and cosets."""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np


class Group:
    """A group of distinct integer rotations, whose elements are named by their indices."""

    def __init__(self, rotations: np.ndarray) -> None:
        products_sxx = (rotations[:, None] @ rotations).reshape(-1, 3, 3)
        labels: dict[bytes, int] = {}
        label_s, label_p = (
            np.array([labels.setdefault(matrix.tobytes(), len(labels)) for matrix in matrices.astype(int)])
            for matrices in (rotations, products_sxx)
        )
        same_sss = label_p.reshape(len(rotations), -1, 1) == label_s
        self.closed = bool(np.all(same_sss.sum(axis=-1) == 1))
        self.product_ss = same_sss.argmax(axis=-1)
        self.identity = int(np.argmax(np.trace(rotations, axis1=1, axis2=2)))
        self.inverse_s = np.argmax(self.product_ss == self.identity, axis=1)

    def __len__(self) -> int:
        return len(self.product_ss)

    def cosets(self, members: tuple[int, ...]) -> np.ndarray:
        """Return the left cosets t·a of a subgroup, as [coset, member a]. The first t is the identity."""
        rows: dict[int, np.ndarray] = {}
        for element in (self.identity, *range(len(self))):
            rows.setdefault(int(min(row := self.product_ss[element, members])), row)
        return np.array(list(rows.values()))

    def conjugated(self, members: tuple[int, ...], element: int) -> list[int]:
        """Return g⁻¹ a g for each member a, where g is `element`."""
        return self.product_ss[self.product_ss[self.inverse_s[element], members], element].tolist()

    def real_abelian(self) -> tuple[tuple[int, ...], np.ndarray]:
        """Return the largest subgroup whose characters are all ±1, and those as rows. A normal one is preferred."""

        def merit(members: tuple[int, ...]) -> tuple[int, int]:
            return len(members), sum(set(self.conjugated(members, g)) == set(members) for g in range(len(self)))

        members = max(self._generated(), key=merit)
        bits_ai = np.array(list(product((0, 1), repeat=len(members).bit_length() - 1)), int).reshape(len(members), -1)
        return members, 1 - 2 * (bits_ai @ bits_ai.T % 2)

    def _generated(self) -> Iterator[tuple[int, ...]]:
        """Yield the largest subgroups that commuting elements of order two generate.

        The bits of a member's position say which generators are its factors.
        """
        table = self.product_ss
        involutions = [g for g in range(len(self)) if table[g, g] == self.identity != g]
        for count in (3, 2, 1, 0):
            found = {}
            for generators in combinations(involutions, count):
                if all(table[a, b] == table[b, a] for a, b in combinations(generators, 2)):
                    members = [self.identity]
                    for generator in generators:
                        members += table[generator, members].tolist()
                    if len(set(members)) == len(members):
                        found[frozenset(members)] = tuple(members)
            if found:
                yield from found.values()
                return
