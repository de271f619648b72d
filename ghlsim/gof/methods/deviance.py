"""The deviance test: twice the log likelihood that the saturated model gains, on Pearson's law.

With small counts its mean is not the degrees of freedom. For binary rows it is a function of the
fitted values alone, and says nothing of the fit (McCullagh and Nelder 1989, section 4.4).
"""

from dataclasses import dataclass

from ghlsim.gof.methods.pearson import Pearson
from ghlsim.gof.request import Request
from ghlsim.support.arrays import Floats


@dataclass(frozen=True)
class Deviance(Pearson):
    name = "deviance"
    label = "Deviance"
    title = "Deviance test"

    def statistic(self, request: Request) -> Floats:
        fits = request.fits
        return fits.family.deviance(fits.data.y, fits.mu, fits.data.weight) / fits.dispersion
