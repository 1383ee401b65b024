"""Distances and positions between nodes that share no clock, from the arrivals that the receiver measures.

arrivals    each capture → when it received each pilot; starts: when each pilot came on
continuity  one recorder's time axis, made whole across lost samples
ties        steady pilots: which period at one recorder is which at another; patterns: the same for bursts
epochs      all links, brought to common times; averaging: many epochs as one
solver      the one least-squares model, used by distances, positions and clocks
locating    all of that in order; text: the summary in words
"""
