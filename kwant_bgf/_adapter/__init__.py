"""The only code that imports kwant: Builders to arrays, and results to leads."""
