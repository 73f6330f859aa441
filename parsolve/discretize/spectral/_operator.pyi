from parsolve.core.arrays import Floats, Ints
from parsolve.discretize.spectral.terms import Terms
from parsolve.pc.substructuring.elements import Basis

class ElementOperator:
    def __init__(self, basis: Basis, terms: Terms) -> None: ...
    def apply(self, index: Ints, x: Floats, x_inner: Floats, y: Floats, y_inner: Floats, transpose: bool) -> None: ...
