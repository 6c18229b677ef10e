"""The names of the norms. This file imports nothing, so that the command line can list them at once."""

NORMS = (
    *("l111", "l121", "l121_dcp", "l1inf1", "l1inf1_dcp", "l211", "l211_dcp", "l221", "l2inf1", "l2inf1_dcp"),
    *("linf11", "linf11_dcp", "linf21", "linf21_dcp", "linfinf1", "s1", "sinf", "l212_dpc", "l112_dpc"),
)

ALIASES = {
    "anisotropic": "l111",
    "channelwise": "l211_dcp",
    "frobenius": "l221",
    "nuclear": "s1",
    "spectral": "sinf",
    "blomgren-chan": "l212_dpc",
}
