"""The engines: the four ways from a problem to rejected sets. ``screening`` names one.

Three of them follow the paper (Organ, Kenney and Gu, arXiv 2606.20514): they choose sets without
looking at y, get a p-value for each, and run the generalised linear step-up. They differ only in
what a set is tested *given*, and `pvalues/` has all that they share.

`full.py`, ``screening=None``
    Tests each set given all the other columns. It needs more rows than columns.
`double.py`, ``screening="double"``
    Double selection (Belloni, Chernozhukov and Hansen, 2014). Tests each set given a few controls,
    which predict y or the set. It is approximate, and assumes that few columns matter.
`split/`, ``screening="split"``
    Sample splitting, or "screen and clean" (Wasserman and Roeder, 2009). Half of the rows pick
    columns by an elastic net, and the other half test each set given those.

The fourth has no p-values, and finds its sets from y.

`spike_and_slab/`, ``screening="sparse"``
    Spike-and-slab regression (Mitchell and Beauchamp, 1988; George and McCulloch, 1993). Samples
    the posterior over which columns matter, and accepts credible sets while the expected gFDP stays
    under ``fdr``. Of a vast sparse table it sees only the columns that `shortlist.py` screens in.

`protocol.py` is all that other stages see of an engine. `choice.py` lists the engines and picks
one, and is the only module that tells them apart.
"""
