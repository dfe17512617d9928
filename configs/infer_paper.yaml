# gbflow infer --config configs/infer_paper.yaml
# The paper's own likelihood, on the example observation.
spectrum: inference/example/spectrum.csv
resolved: inference/example/resolved.csv
truth: inference/example/truth.json
out: out/paper
likelihood: direct
resolved_term: paper
sampler:
  warmup_steps: 400
  target_ess: 600
