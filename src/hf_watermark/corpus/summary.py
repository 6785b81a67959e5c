"""What a corpus's verdicts say together."""

from array import array

from hf_watermark.corpus.results_file import Result
from hf_watermark.validation import fraction


class Summary:
    """Holds only the p-values that a false-discovery-rate control could accept, at 8 bytes each."""

    def __init__(self, alpha: float, fdr: float) -> None:
        self._alpha, self._fdr = alpha, fraction(fdr, "fdr")
        self._texts = self._testable = self._flagged = 0
        self._small = array("d")

    def add(self, result: Result) -> None:
        """Count a result. Those read back from CSV hold strings."""
        self._texts += 1
        self._testable += int(result["num_scored_tokens"]) > 0
        self._flagged += str(result["is_watermarked"]) == "True"
        if float(result["p_value"]) <= self._fdr:
            self._small.append(float(result["p_value"]))

    def discoveries(self) -> tuple[int, float]:
        """Return how many texts the Benjamini-Hochberg procedure accepts, and the largest p-value among them."""
        ranked = enumerate(sorted(self._small), 1)
        return max(((rank, p) for rank, p in ranked if p * self._testable <= rank * self._fdr), default=(0, 0.0))

    def __str__(self) -> str:
        count, cut = self.discoveries()
        untested = self._texts - self._testable
        return (
            f"{self._flagged:,} of {self._texts:,} texts flagged at alpha {self._alpha:g}; "
            f"chance alone would flag {self._alpha * self._testable:,.3g}.\n"
            f"{count:,} survive a false-discovery rate of {self._fdr:g} (Benjamini-Hochberg)"
            + (f": those with p up to {cut:.3g}." if count else ".")
            + (f"\n{untested:,} had no token to score." if untested else "")
        )


class PassageSummary:
    """How many texts have a marked passage."""

    def __init__(self, alpha: float) -> None:
        self._alpha = alpha
        self._texts = self._flagged = 0

    def add(self, result: Result) -> None:
        self._texts += 1
        self._flagged += str(result["is_watermarked"]) == "True"

    def __str__(self) -> str:
        return (
            f"{self._flagged:,} of {self._texts:,} texts have a marked passage; "
            f"chance alone would give at most {self._alpha * self._texts:,.3g}."
        )
