"""The true false-positive rate over α, for the named rules or all, by importance sampling. Needs the `tests` folder."""

import numpy as np

from benchmarks.shared.common import chosen_sections, row, size
from tests.tail_reference import ALPHAS, CASES

for name in chosen_sections(__doc__, CASES)[:: size(1, 8)]:
    case = CASES[name]
    ratios = np.array(
        [
            case.rate(n, alpha, samples=size(100_000 if n < 100 else 30_000, 500))
            for n in size((1, 2, 3, 10, 30, 300), (10,))
            for alpha in ALPHAS
        ]
    )
    low, high = ratios[ratios[:, 0].argmin()], ratios[ratios[:, 0].argmax()]
    row(name, "{:.2f} ± {:.2f}".format(*low), "{:.2f} ± {:.2f}".format(*high))
