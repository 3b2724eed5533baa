"""The methods of the AAA paper, and their rivals."""
