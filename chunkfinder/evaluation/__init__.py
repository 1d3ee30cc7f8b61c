"""How well a search does: completeness, reliability and bias, from sources of known truth."""
