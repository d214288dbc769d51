"""Survival and movement between states (Arnason-Schwarz), which a capture may fail to tell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxcr.data.histories.codes import UNTOLD
from jaxcr.data.histories.container import Histories
from jaxcr.data.tables.cells import cell_text
from jaxcr.errors import DataError, ModelError, listed
from jaxcr.hmm.combinators import WithStates
from jaxcr.hmm.model import Open
from jaxcr.hmm.process import Matrix, Process, Survival
from jaxcr.hmm.settings import OpenSettings
from jaxcr.individuals.reading_variables import check_histories
from jaxcr.parameters.arrays import Values
from jaxcr.parameters.formula import parse_formula
from jaxcr.parameters.parameter import Parameter

TELLING = Parameter("delta", "logit", "marking", "chance that the state is told", "telling")
_BY_STATE = "~ 0 + state"


@dataclass(frozen=True)
class UncertainMovement(WithStates):
    """A capture tells the state only with the chance delta, at marking too (Pradel 2005)."""

    unknown: str = UNTOLD

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return *super().parameters, TELLING

    @property
    def events(self) -> Mapping[str, tuple[str, ...]]:
        return {"caught": self.codes, "untold": (self.unknown,)}

    def initial(self, chances: Values) -> Matrix:
        return self._told_or_not(chances["initial"], chances)

    def emission(self, chances: Values) -> Matrix:
        plain = super().emission(chances)
        return {**plain, **self._told_or_not(plain["alive", "caught"], chances)}

    def _told_or_not(self, caught: Any, chances: Values) -> Matrix:
        return {
            ("alive", "caught"): caught * self._where_seen(chances["delta"]),
            ("alive", "untold"): caught * self._where_seen(chances["1 - delta"]),
        }


@dataclass(frozen=True, repr=False)
class Multistate(Open):
    """Survival, and movement between states that are seen at capture (Arnason-Schwarz).

    An animal survives by the state that it leaves, then moves, and is caught by its new state.

    Args:
        phi, p: As in `CJS`, and over `state`.
        psi: The factors by which the matrix of moves differs, such as "~ time". Any other formula
            is for the log of each move's chance over that of staying, with coefficients for each
            move unless it uses `move`, `state` or `to`.
        forbidden: Pairs of states (from, to) between which no animal moves in one step.
        unknown: The code of a capture whose state was not told. The draws then have `delta`, and
            `initial`, the states' shares at marking.
        delta: The formula for the chance that a capture tells the state.
        unseen: Labels for further states, in which no animal is ever caught.
        priors: As in `CJS`. psi and initial take a Dirichlet.
        intervals, typical_interval, fixed: As in `CJS`.
        covariates, independent_covariates, mixtures: Likewise.
        age_classes, age_in_occasions, initial_age: Likewise.

    Example:
        >>> data = jaxcr.read_histories("geese.csv")
        >>> jaxcr.fit(jaxcr.Multistate(), data, seed=1)
    """

    phi: str = _BY_STATE
    p: str = _BY_STATE
    psi: str = "~ 1"
    forbidden: Sequence[Sequence[str | int]] = ()
    age_classes: int | None = None
    age_in_occasions: bool = field(default=False, kw_only=True)
    initial_age: str | None = field(default=None, kw_only=True)
    unknown: str | int | None = field(default=None, kw_only=True)
    delta: str = field(default=_BY_STATE, kw_only=True)
    unseen: str | Sequence[str | int] = field(default=(), kw_only=True)

    _title = "a multistate capture-recapture model"
    _source = ("Brownie et al. 1993", "Biometrics 49: 1173-1187")

    def __post_init__(self) -> None:
        unseen = [self.unseen] if isinstance(self.unseen, str | int) else self.unseen
        object.__setattr__(self, "unseen", tuple(dict.fromkeys(map(cell_text, unseen))))
        if self.unknown is not None:
            object.__setattr__(self, "unknown", cell_text(self.unknown).upper())
        elif self.delta != _BY_STATE:
            raise ModelError("delta= needs unknown=, the code of a capture with no state.")
        super().__post_init__()

    @property
    def _process(self) -> Process:
        unseen = tuple(map(str, self.unseen))
        if self.unknown is None:
            return WithStates(Survival(), unseen=unseen)
        return UncertainMovement(Survival(), unseen=unseen, unknown=str(self.unknown))

    @property
    def _parsed(self) -> OpenSettings:
        settings = super()._parsed
        initial = {} if self.unknown is None else {"initial": parse_formula("~ 1")}
        return settings.changed(formulas=settings.formulas | initial)

    def _adapted(self, data: Histories) -> tuple[OpenSettings, Histories]:
        check_histories(data, one_state=False, whole=False, layouts=self._fieldwork.layouts)
        source, codes = data._origin.source, data.states
        if data._is_simulated:
            return self._parsed, data
        for state in set(self.unseen) & set(codes):
            raise DataError(f"unseen= names the state {state!r}, but {source} has captures in it.")
        if self.unknown is not None and (self.unknown not in codes or len(codes) == 1):
            raise DataError(
                f"unknown={self.unknown!r} must be one of several codes in {source}, which has "
                f"{listed(codes)}."
            )
        if self.unknown is None and UNTOLD in codes and codes[0].isdecimal():
            raise DataError(
                f"{source} has the code {UNTOLD} among its numbered states. If it is a capture "
                f"whose state was not told, give unknown={UNTOLD!r}."
            )
        return self._parsed, data

    def _settings(self) -> dict[str, Any]:
        return {k: x for k, x in super()._settings().items() if k != "delta" or self.unknown}
