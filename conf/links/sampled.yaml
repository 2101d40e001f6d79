name: sampled
window: 5
share: 0.8
