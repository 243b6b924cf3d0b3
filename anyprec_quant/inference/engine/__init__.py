"""The engine: one loop that generates for `generate`, `chat` and `serve`.

A `Sequence` has its tokens, its precision and its `Sampler`. The `Scheduler` picks what each `step`
runs: the *prefill* of a prompt, or the *decoding* of one token for each running sequence. A
`Runner` runs it, in fused blocks or through transformers' forward pass. `Engine` owns them all.
"""
