"""The interim: the designers, and the fitted rules that screen candidates."""
