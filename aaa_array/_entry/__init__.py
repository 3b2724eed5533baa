"""Entry points and adapters: check arguments, assemble the parts, hand out operators."""
