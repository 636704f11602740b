"""The types and the steps that every design and every analysis share.

    subjects -> rule.reduce(plan, subjects).evidence(plan) -> evaluate(plan, evidence) -> result

`mode` says what a kind of design must supply. Nothing here knows which kinds there are.
"""
