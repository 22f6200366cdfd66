"""Subgroups of the operations that map some sites on each other."""

from collections.abc import Callable, Collection, Iterable, Sequence

from .space_group import IDENTITY, SiteMap


def spatial_part(site_map: SiteMap) -> tuple[bytes, bytes]:
    """Return what tells an operation from the others, up to a lattice vector and time reversal."""
    return site_map.operation.rotations.astype(int).tobytes(), site_map.images.astype(int).tobytes()


def stays_on_site(site_map: SiteMap) -> bool:
    """Return whether an operation is the identity, or time reversal alone."""
    return bool((site_map.operation.rotations == IDENTITY).all() and site_map.images[0] == 0)


class Subgroup:
    """A subgroup of some ``candidates``, which grows from the identity.

    :ivar cosets: for each step of its growth, one member of each new left coset of the group before. The mean over a
        group is the mean, over those, of the mean over the subgroup: a dozen terms for the 48 operations of a cube.
    """

    def __init__(self, candidates: Sequence[SiteMap]) -> None:
        self._by_key = {(*spatial_part(one), bool(one.operation.reversals)): one for one in candidates}
        self._identity = next(one for one in candidates if stays_on_site(one))
        self._generators: list[SiteMap] = []
        self.members, self.cosets = [self._identity], list[list[SiteMap]]()

    def grow(
        self, wanted: Iterable[SiteMap], allowed: Collection[SiteMap], serves: Callable[[SiteMap], bool] = bool
    ) -> None:
        """Add each of the ``wanted`` operations in turn, unless that would bring in one that is not ``allowed``.

        :param serves: a dearer test, which only the members that stand for the new cosets must pass.
        """
        for new in wanted:
            if new not in self.members:
                self._add(new, {*self.members, *allowed}, serves)

    def _add(self, new: SiteMap, allowed: set[SiteMap], serves: Callable[[SiteMap], bool]) -> None:
        members, cosets = set(self.members), [self._identity]
        for coset in cosets:
            for generator in (*self._generators, new):
                if (first := self._product(generator, coset)) in members:
                    continue
                others = {self._product(first, one) for one in self.members} if first else {None}
                if first is None or not others <= allowed or not serves(first):
                    return
                members.update(filter(None, others))
                cosets.append(first)
        self.members = [one for one in self._by_key.values() if one in members]
        self._generators.append(new)
        self.cosets.append(cosets[1:])

    def _product(self, left: SiteMap, right: SiteMap) -> SiteMap | None:
        first, second = left.operation, right.operation
        rotation, images = (first.rotations @ second.rotations).astype(int), left.images[right.images].astype(int)
        return self._by_key.get((rotation.tobytes(), images.tobytes(), bool(first.reversals ^ second.reversals)))
