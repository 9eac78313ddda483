"""Which class computes a block of kinks."""

from smdb_jax._interior.pairs import Kinks
from smdb_jax._interior.polyhedral import Hinges, Maxima, Ranked
from smdb_jax._interior.problem_class import Block
from smdb_jax._interior.second_order import Norms


def of(block: Block) -> type[Kinks]:
    kinds: dict[str, type[Kinks]] = {"hinge": Hinges, "ranked": Ranked, "maximum": Maxima}
    return kinds.get(block.sites[0].cone.name, Norms)
