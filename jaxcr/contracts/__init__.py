"""What a model offers and what a sampler may ask for. Neither knows the other."""

from dataclasses import dataclass
from typing import TypeVar

from jaxcr.contracts.blocks import Blocks
from jaxcr.contracts.finite import Finite
from jaxcr.contracts.latent import LatentMultinomial
from jaxcr.contracts.marginal import Marginal
from jaxcr.contracts.population import Population
from jaxcr.parameters.abundance import Abundance

Contract = TypeVar("Contract")


@dataclass(frozen=True)
class Offers:
    """The contracts that one model meets for one data set.

    A population comes with a marginal, whose summary is each group's log chance of being seen.
    """

    marginal: Marginal | None = None
    population: Population | None = None
    blocks: Blocks | None = None
    finite: Finite | None = None
    latent: LatentMultinomial | None = None
    summed: Abundance | None = None  # The prior on N, if the marginal alone has it.
    for_exact: str = ""  # What the user could change for there to be a `finite`.

    @property
    def abundance(self) -> Abundance | None:
        """The prior on N, if a contract has it."""
        offer = self.counted or self.finite or (self.latent and self.latent.captures)
        return offer.abundance if offer else self.summed

    @property
    def counted(self) -> Population | None:
        """The population, if it has animals that were never seen."""
        return self.population if self.population and self.population.unseen.rows else None


def offered(contract: Contract | None) -> Contract:
    """A field of `Offers` that is known to be there, since a method was chosen for it."""
    assert contract is not None
    return contract
