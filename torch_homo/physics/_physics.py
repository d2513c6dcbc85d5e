"""What a physics tells the shared code about itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

from torch import Tensor

from ..materials import Constants
from ._effective import Effective
from ._phases import Phases
from ._response import Response

#: Every physics by its name, in the order of their definition.
PHYSICS: dict[str, type[Physics]] = {}


class Physics:
    """A kind of homogenization problem. Subclasses are used as they are, without instances.

    Attributes:
        name: as ``optimize`` and the command line spell it.
        needs: the properties that the user gives for each phase. A phase without the first is void.
        gives: the fields of a :class:`Response` that it fills. The last is its main result.
        constants: turns those properties into a law and a table of constants.
        phases: holds those constants for one solve, checks them, and gives the load.
        effective: turns a solution into the result, a matrix of ``result_shape``, and its gradient.
        accuracies: the default accuracy in float32 and in float64.
        zero_note: the report's note on the ``{directions}`` in which the result is zero.
        no_adjoint: what messages call a result that has only its first derivative.
    """

    name: ClassVar[str]
    needs: ClassVar[tuple[str, ...]]
    gives: ClassVar[tuple[str, ...]]
    constants: ClassVar[Callable[..., Constants]]
    phases: ClassVar[type[Phases]] = Phases
    effective: ClassVar[type[Effective]] = Effective
    result_shape: ClassVar[tuple[int, int]]
    accuracies: ClassVar[tuple[float, float]] = (1e-4, 1e-8)
    zero_note: ClassVar[str]
    no_adjoint: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        PHYSICS[cls.name] = cls

    @classmethod
    def response(cls, result: Tensor) -> Response:
        """The parts of a result, by name."""
        return Response(**{cls.gives[0]: result})
