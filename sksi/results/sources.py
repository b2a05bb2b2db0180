"""The papers that a methods paragraph may cite."""

from typing import NamedTuple


class Source(NamedTuple):
    """A paper, as it is cited in a sentence and as it stands in a list of references."""

    citation: str
    reference: str


def _paper(reference: str) -> Source:
    """Cite a reference by its year and its authors; of three or more, only the first."""
    authors, year = reference.partition(").")[0].split(" (")
    first, *others = authors.split(", ")
    return Source(f"{first} et al. {year}" if others else f"{authors} {year}", reference)


ANDREWS = _paper(
    "Andrews, Kitagawa and McCloskey (2024). Inference on winners. The Quarterly Journal of "
    "Economics 139, 305-358. doi:10.1093/qje/qjad043"
)
BATES = _paper(
    "Bates, Candès, Lei, Romano and Sesia (2023). Testing for outliers with conformal p-values. "
    "The Annals of Statistics 51, 149-178."
)
BAYLE = _paper(
    "Bayle, Bayle, Janson and Mackey (2020). Cross-validation confidence intervals for test error. "
    "NeurIPS. arXiv:2007.12671."
)
BENJAMINI = Source(
    "Benjamini and Hochberg (1995)",
    "Benjamini and Hochberg (1995). Controlling the false discovery rate: a practical and powerful "
    "approach to multiple testing. Journal of the Royal Statistical Society B 57, 289-300.",
)
COX_1958 = _paper(
    "Cox (1958). Two further applications of a model for binary regression. Biometrika 45, 562-565."
)
DELONG = _paper(
    "DeLong, DeLong and Clarke-Pearson (1988). Comparing the areas under two or more correlated "
    "receiver operating characteristic curves: a nonparametric approach. Biometrics 44, 837-845."
)
HAMPEL = _paper(
    "Hampel (1974). The influence curve and its role in robust estimation. Journal of the American "
    "Statistical Association 69, 383-393."
)
HARTIGAN = _paper(
    "Hartigan and Hartigan (1985). The dip test of unimodality. The Annals of Statistics 13, 70-84."
)
HOLM = _paper(
    "Holm (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal "
    "of Statistics 6, 65-70."
)
HOTHORN = _paper(
    "Hothorn, Bretz and Westfall (2008). Simultaneous inference in general parametric models. "
    "Biometrical Journal 50, 346-363. doi:10.1002/bimj.200810425"
)
LEE = _paper(
    "Lee, Sun, Sun and Taylor (2016). Exact post-selection inference, with application to the "
    "lasso. The Annals of Statistics 44, 907-927. doi:10.1214/15-AOS1371"
)
LEI = _paper(
    "Lei, G'Sell, Rinaldo, Tibshirani and Wasserman (2018). Distribution-free predictive inference "
    "for regression. Journal of the American Statistical Association 113, 1094-1111. "
    "doi:10.1080/01621459.2017.1307116"
)
LEINER = _paper(
    "Leiner, Duan, Wasserman and Ramdas (2025). Data fission: splitting a single data point. "
    "Journal of the American Statistical Association 120, 135-146. "
    "doi:10.1080/01621459.2023.2270748"
)
MIYATA = _paper(
    "Miyata, Shiraishi, Nishino and Takeuchi (2026). Statistical testing framework for clustering "
    "pipelines by selective inference. arXiv:2603.18413."
)
RAYMAEKERS = _paper(
    "Raymaekers and Rousseeuw (2021). Transforming variables to central normality. Machine "
    "Learning. doi:10.1007/s10994-021-05960-5"
)
ROUSSEEUW = _paper(
    "Rousseeuw and Van Driessen (1999). A fast algorithm for the minimum covariance determinant "
    "estimator. Technometrics 41, 212-223."
)
SHAH = _paper(
    "Shah and Peters (2020). The hardness of conditional independence testing and the generalised "
    "covariance measure. The Annals of Statistics 48, 1514-1538."
)
SHIRAISHI = _paper(
    "Shiraishi, Matsukawa, Nishino and Takeuchi (2025). Statistical test for feature selection "
    "pipelines by selective inference. ICML."
)
SIDAK = _paper(
    "Šidák (1967). Rectangular confidence regions for the means of multivariate normal "
    "distributions. Journal of the American Statistical Association 62, 626-633. "
    "doi:10.1080/01621459.1967.10482935"
)
TAYLOR = _paper(
    "Taylor and Tibshirani (2018). Post-selection inference for l1-penalized likelihood models. "
    "The Canadian Journal of Statistics 46, 41-61. doi:10.1002/cjs.11313"
)
TIAN = _paper(
    "Tian and Taylor (2018). Selective inference with a randomized response. The Annals of "
    "Statistics 46, 679-710. doi:10.1214/17-AOS1564"
)
TSAMARDINOS = _paper(
    "Tsamardinos, Greasidou and Borboudakis (2018). Bootstrapping the out-of-sample predictions "
    "for efficient and accurate cross-validation. Machine Learning 107, 1895-1922. "
    "doi:10.1007/s10994-018-5714-4"
)
VOVK = _paper("Vovk and Wang (2020). Combining p-values via averaging. Biometrika 107, 791-808.")
WESTFALL = Source(
    "Westfall and Young 1993",
    "Westfall and Young (1993). Resampling-Based Multiple Testing: Examples and Methods for "
    "p-Value Adjustment. Wiley.",
)
