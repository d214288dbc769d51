"""Whether a lone fit repays a GPU, for which its programs take twice as long to compile."""

from jaxcr.contracts import Offers
from jaxcr.inference.chains import Schedule
from jaxcr.inference.hardware import Hardware, found, hardware, preferred
from jaxcr.inference.pilot import is_large

# Two CPU cores get through so many array elements in about 15 s. Compiling for a GPU adds about 10.
_WORTH_A_GPU = 1.5e9
_USUAL_DRAWS = 1_000  # Of each chain, where draws are costly.
_LEAST_EVALUATIONS = 4_000  # The pilot makes about so many, however short the chains are.
_BY_GRADIENTS = 4  # How many evaluations a draw then costs as much as.


def quicker_for(offers: Offers, schedule: Schedule) -> Hardware:
    """A model with no marginal density takes many tiny steps in turn, which suit a CPU."""
    target = offers.marginal
    if target is None:
        return preferred("cpu")
    evaluations = max(schedule.chains * (schedule.draws or _USUAL_DRAWS), _LEAST_EVALUATIONS)
    if is_large(target):
        evaluations *= _BY_GRADIENTS
    return preferred("gpu" if evaluations * target.work >= _WORTH_A_GPU else "cpu")


def placed(is_asked_for: bool = True) -> dict[str, str]:
    """What a fit keeps of the device in use: its name, and the words for the printed fit."""
    name = hardware().name
    if name == "gpu":
        words = f"on the GPU ({hardware().devices[0].device_kind})"
    elif "gpu" not in found():
        words = ""  # It goes without saying.
    elif is_asked_for:
        words = "on the CPU"
    else:
        words = "on the CPU, which is quicker for so small a fit than device='gpu'"
    return {"device": name, "where": words}
