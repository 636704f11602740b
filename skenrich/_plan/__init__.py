"""What every design and every analysis has in common.

    subjects -> rule.reduce(plan, subjects).evidence(plan) -> evaluate(plan, evidence) -> result

`mode` says what a kind of design must supply. Nothing here knows which kinds there are.
"""
