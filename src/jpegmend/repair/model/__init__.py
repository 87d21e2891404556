"""The one picture model: how likely are these bytes, or blocks, as a picture?"""
